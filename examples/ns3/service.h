// Requests to a csistore service, over one connection that is kept open.
#pragma once

#include <boost/property_tree/ptree.hpp>
#include <curl/curl.h>

#include <memory>
#include <stdexcept>
#include <string>

namespace csistore
{

using Json = boost::property_tree::ptree;

/// A request that failed. Its message is the service's own, if the service answered.
struct RequestError : std::runtime_error
{
    RequestError(long status, const std::string& message)
        : std::runtime_error(message),
          status(status)
    {
    }

    long status; ///< of HTTP, or 0 if there was no answer
};

/// The service at CSISTORE_URL, with the key in CSISTORE_API_KEY or else CSISTORE_READ_API_KEY.
class Service
{
  public:
    /// @param retries how often a request is repeated if the service is busy or cannot be reached
    explicit Service(unsigned retries);

    Json Get(const std::string& path);
    /// Sends a query in JSON, and returns the answer's bytes.
    std::string Post(const std::string& path, const std::string& query);
    /// The text as one segment of a path.
    std::string Escape(const std::string& text) const;

  private:
    std::string SendWithRetries(const std::string& path);
    std::string Send(const std::string& path);

    std::string m_url;
    unsigned m_retries;
    std::unique_ptr<curl_slist, decltype(&curl_slist_free_all)> m_headers;
    std::unique_ptr<CURL, decltype(&curl_easy_cleanup)> m_curl;
};

} // namespace csistore
