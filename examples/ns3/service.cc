#include "service.h"

#define BOOST_BIND_GLOBAL_PLACEHOLDERS // or the JSON parser of Boost 1.73 to 1.75 prints a notice
#include <boost/property_tree/json_parser.hpp>

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <sstream>
#include <thread>

namespace csistore
{
namespace
{

/// An empty variable counts as one that is not set.
std::string
Environment(const char* name, const std::string& otherwise = "")
{
    const char* value = std::getenv(name);
    return value && *value ? value : otherwise;
}

bool
IsLoopback(const std::string& url)
{
    const std::unique_ptr<CURLU, decltype(&curl_url_cleanup)> parts(curl_url(), curl_url_cleanup);
    char* found = nullptr;
    curl_url_set(parts.get(), CURLUPART_URL, url.c_str(), 0);
    curl_url_get(parts.get(), CURLUPART_HOST, &found, 0);
    const std::string host = found ? found : "";
    curl_free(found);
    return host == "127.0.0.1" || host == "localhost" || host == "[::1]";
}

size_t
Append(char* bytes, size_t, size_t count, void* body)
{
    static_cast<std::string*>(body)->append(bytes, count);
    return count;
}

/// Empty if the text is not JSON, as a proxy's own page is not.
Json
ParseJson(const std::string& text)
{
    Json json;
    std::istringstream stream(text);
    try
    {
        read_json(stream, json);
    }
    catch (const boost::property_tree::json_parser_error&)
    {
        return {};
    }
    return json;
}

bool
IsTemporary(long status)
{
    return status == 0 || status == 429 || (status >= 502 && status <= 504);
}

} // namespace

Service::Service(unsigned retries)
    : m_url(Environment("CSISTORE_URL", "http://127.0.0.1:8000")),
      m_retries(retries),
      m_headers(curl_slist_append(nullptr, "Content-Type: application/json"), curl_slist_free_all),
      m_curl(curl_easy_init(), curl_easy_cleanup)
{
    if (!m_curl || !m_headers)
    {
        throw std::runtime_error("libcurl did not start.");
    }
    m_url.erase(m_url.find_last_not_of('/') + 1);
    if (m_url.find("://") == m_url.npos)
    {
        m_url = "http://" + m_url;
    }
    const auto key = Environment("CSISTORE_API_KEY", Environment("CSISTORE_READ_API_KEY"));
    if (key.find_first_of("\r\n") != key.npos)
    {
        throw std::runtime_error("The key in the environment holds a line break.");
    }
    if (!key.empty())
    {
        curl_slist_append(m_headers.get(), ("Authorization: Bearer " + key).c_str());
    }
    if (IsLoopback(m_url))
    {
        curl_easy_setopt(m_curl.get(), CURLOPT_NOPROXY, "*");
    }
    curl_easy_setopt(m_curl.get(), CURLOPT_HTTPHEADER, m_headers.get());
    curl_easy_setopt(m_curl.get(), CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(m_curl.get(), CURLOPT_CONNECTTIMEOUT, 10L);
    curl_easy_setopt(m_curl.get(), CURLOPT_WRITEFUNCTION, Append);
}

Json
Service::Get(const std::string& path)
{
    curl_easy_setopt(m_curl.get(), CURLOPT_HTTPGET, 1L);
    Json json = ParseJson(SendWithRetries(path));
    if (!json.count("id"))
    {
        throw std::runtime_error("The answer from " + m_url + path + " is not csistore's.");
    }
    return json;
}

std::string
Service::Post(const std::string& path, const std::string& query)
{
    curl_easy_setopt(m_curl.get(), CURLOPT_COPYPOSTFIELDS, query.c_str());
    return SendWithRetries(path);
}

std::string
Service::Escape(const std::string& text) const
{
    const std::unique_ptr<char, decltype(&curl_free)> escaped(
        curl_easy_escape(m_curl.get(), text.c_str(), text.size()),
        curl_free);
    return escaped.get();
}

std::string
Service::SendWithRetries(const std::string& path)
{
    using namespace std::chrono_literals;
    auto pause = 100ms;
    for (unsigned retry = 0;; ++retry)
    {
        try
        {
            return Send(path);
        }
        catch (const RequestError& error)
        {
            if (retry == m_retries || !IsTemporary(error.status))
            {
                throw;
            }
        }
        std::this_thread::sleep_for(pause);
        pause = std::min(2 * pause, 10'000ms);
    }
}

std::string
Service::Send(const std::string& path)
{
    std::string body;
    curl_easy_setopt(m_curl.get(), CURLOPT_URL, (m_url + path).c_str());
    curl_easy_setopt(m_curl.get(), CURLOPT_WRITEDATA, &body);
    if (const CURLcode code = curl_easy_perform(m_curl.get()); code != CURLE_OK)
    {
        throw RequestError(0,
                           "No answer from csistore at " + m_url + ": " + curl_easy_strerror(code) +
                               ". Is it running?");
    }
    long status = 0;
    curl_easy_getinfo(m_curl.get(), CURLINFO_RESPONSE_CODE, &status);
    if (status != 200)
    {
        const auto ofProxy = "HTTP " + std::to_string(status) + " from " + m_url + path;
        throw RequestError(status, ParseJson(body).get("detail", ofProxy));
    }
    return body;
}

} // namespace csistore
