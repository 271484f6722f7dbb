#include "remote-drop.h"

#include "npy.h"
#include "service.h"

#include <algorithm>
#include <cctype>
#include <cstdlib>
#include <iostream>
#include <limits>
#include <optional>
#include <sstream>

namespace csistore
{
namespace
{

/// What the service says of a data set or a compression, or nothing if there is no such thing.
std::optional<Json>
Find(Service& service, const std::string& path)
{
    try
    {
        return service.Get(path);
    }
    catch (const RequestError& error)
    {
        if (error.status == 404)
        {
            return std::nullopt;
        }
        throw;
    }
}

std::string
PathQuery(size_t user, size_t station, double time)
{
    std::ostringstream query;
    query.imbue(std::locale::classic());
    query.precision(std::numeric_limits<double>::max_digits10);
    query << R"({"users": )" << user << R"(, "stations": )" << station << R"(, "times": )" << time
          << "}";
    return query.str();
}

} // namespace

RemoteDrop::RemoteDrop(const std::string& id, unsigned retries)
    : m_service(std::make_unique<Service>(retries))
{
    if (id.empty())
    {
        throw std::runtime_error("The id is empty. Give that of a data set or a compression.");
    }
    m_path = "/v1/compressions/" + m_service->Escape(id);
    const auto compression = Find(*m_service, m_path);
    const auto datasetId = compression ? compression->get<std::string>("dataset_id") : id;
    const auto datasetPath = "/v1/datasets/" + m_service->Escape(datasetId);
    const Json dataset = m_service->Get(datasetPath);
    if (!compression)
    {
        m_path = datasetPath;
    }

    m_userAntennas = dataset.get<size_t>("rx_antennas");
    m_stationAntennas = dataset.get<size_t>("tx_antennas");
    m_maxPaths = dataset.get<size_t>("paths");
    for (const auto& entry : dataset.get_child("times"))
    {
        m_times.push_back(entry.second.get_value<double>());
    }
    if (!dataset.get<bool>("has_dopplers"))
    {
        Warn(m_times.empty()
                 ? "The data set has no Dopplers, so its channels never change."
                 : "The data set has no Dopplers, so its channels change only between snapshots.");
    }
}

RemoteDrop::~RemoteDrop() = default;

size_t
RemoteDrop::UserAntennas() const
{
    return m_userAntennas;
}

size_t
RemoteDrop::StationAntennas() const
{
    return m_stationAntennas;
}

double
RemoteDrop::NearestSnapshot(double seconds)
{
    if (m_times.empty())
    {
        return 0;
    }
    const double first = m_times.front();
    const double last = m_times.back();
    const double interval = (last - first) / std::max<size_t>(m_times.size() - 1, 1);
    if (seconds < first - interval || seconds > last + interval)
    {
        Warn("The simulation's time is outside the time series, which is from " +
             std::to_string(first) + " to " + std::to_string(last) +
             " s. The nearest snapshot is used.");
    }
    const auto later = std::lower_bound(m_times.begin(), m_times.end() - 1, seconds);
    const auto earlier = later == m_times.begin() ? later : later - 1;
    return seconds - *earlier <= *later - seconds ? *earlier : *later;
}

std::vector<Path>
RemoteDrop::FetchPaths(size_t user, size_t station, double snapshot)
{
    auto answer =
        ReadNpz(m_service->Post(m_path + "/paths?format=npz", PathQuery(user, station, snapshot)));
    if (!answer.count("dopplers"))
    {
        throw std::runtime_error("The service's paths have no Dopplers. Upgrade the service.");
    }
    for (const auto& text : answer["warnings"].Texts())
    {
        Warn(text);
    }
    // a is (batch, user, rx, station, tx, path, time), and the others (batch, user, station, path).
    const auto a =
        answer["a"].Complexes({1, 1, m_userAntennas, 1, m_stationAntennas, m_maxPaths, 1});
    const auto delays = answer["tau"].Reals({1, 1, 1, m_maxPaths});
    const auto dopplers = answer["dopplers"].Reals({1, 1, 1, m_maxPaths});

    std::vector<Path> paths;
    for (size_t p = 0; p < m_maxPaths; ++p)
    {
        Path path{{}, delays[p], dopplers[p]};
        for (size_t pair = 0; pair < m_userAntennas * m_stationAntennas; ++pair)
        {
            path.gains.push_back(a[pair * m_maxPaths + p]);
        }
        if (std::any_of(path.gains.begin(), path.gains.end(), [](auto x) { return x != 0.0F; }))
        {
            paths.push_back(std::move(path));
        }
    }
    return paths;
}

void
RemoteDrop::Warn(const std::string& text)
{
    std::string words;
    std::vector<double> numbers;
    for (const char* next = text.c_str(); *next;)
    {
        if (std::isdigit(static_cast<unsigned char>(*next)))
        {
            char* end = nullptr;
            numbers.push_back(std::strtod(next, &end));
            next = end[-1] == '.' ? end - 1 : end; // a full stop belongs to the words
        }
        else
        {
            words += *next++;
        }
    }
    const auto [shown, isNew] = m_shown.try_emplace(words, numbers);
    if (isNew || numbers > shown->second)
    {
        shown->second = numbers;
        std::cerr << "csistore warning: " << text << std::endl;
    }
}

} // namespace csistore
