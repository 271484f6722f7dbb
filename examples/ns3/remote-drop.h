// A data set or a compression on a csistore service, read a link at a time. It needs no ns-3.
#pragma once

#include "path.h"

#include <map>
#include <memory>
#include <string>
#include <vector>

namespace csistore
{

class Service;

/// Every method throws std::runtime_error if the service refuses, with the service's message.
class RemoteDrop
{
  public:
    /// @param id of a data set or a compression
    /// @param retries how often a request is repeated if the service is busy or cannot be reached
    RemoteDrop(const std::string& id, unsigned retries);
    ~RemoteDrop();

    size_t UserAntennas() const;
    size_t StationAntennas() const;

    /// The time of the snapshot that is nearest to `seconds`. It is 0 unless this is a time series.
    double NearestSnapshot(double seconds);

    /// The link's paths that are not empty, at the time of a snapshot. Shows the answer's warnings.
    std::vector<Path> FetchPaths(size_t user, size_t station, double snapshot);

    /// Writes a warning to standard error. Since each link may bring one, a warning that differs
    /// from an earlier one only in its numbers is shown only if they are larger.
    void Warn(const std::string& text);

  private:
    std::unique_ptr<Service> m_service;
    std::string m_path; ///< /v1/datasets/ID or /v1/compressions/ID
    size_t m_userAntennas;
    size_t m_stationAntennas;
    size_t m_maxPaths;
    std::vector<double> m_times;                        ///< ascending; empty if it is no series
    std::map<std::string, std::vector<double>> m_shown; ///< from a warning's words to its numbers
};

} // namespace csistore
