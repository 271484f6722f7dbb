// Saves a drop of ns-3's own ThreeGppChannelModel as a folder for `csistore upload`.
#include "element-order.h"
#include "npy.h"
#include "path.h"
#include "scenario.h"

#include "ns3/simulator.h"

#include <filesystem>
#include <iostream>
#include <numbers>

using namespace ns3;
using csistore::Path;
using Model = MatrixBasedChannelModel;

namespace
{

constexpr double SPEED_OF_LIGHT = 3e8; // as ns-3 rounds it for Dopplers

std::vector<size_t>
AntennasOf(const Radio& radio)
{
    return csistore::AntennaIndices(radio.array->GetNumRows(),
                                    radio.array->GetNumColumns(),
                                    radio.array->GetNumPols(),
                                    csistore::ElementOrder::BY_COLUMNS);
}

/// The part of a radio's velocity that lies along a cluster's direction at its end of the link.
double
SpeedAlong(const Model::ChannelParams& params, size_t cluster, const Radio& radio)
{
    const bool isDeparture = params.m_nodeIds.first == radio.node->GetId();
    const auto& angles = params.m_cachedAngleSincos;
    const auto [sinAzimuth, cosAzimuth] =
        angles[isDeparture ? Model::AOD_INDEX : Model::AOA_INDEX][cluster];
    const auto [sinZenith, cosZenith] =
        angles[isDeparture ? Model::ZOD_INDEX : Model::ZOA_INDEX][cluster];
    const Vector velocity = radio.mobility->GetVelocity();
    return sinZenith * (cosAzimuth * velocity.x + sinAzimuth * velocity.y) + cosZenith * velocity.z;
}

/// In hertz, from the motion of both ends and of the scatterer (3GPP TR 37.885, 6.2.3).
double
Doppler(const Model::ChannelParams& params,
        size_t cluster,
        const Radio& user,
        const Radio& station,
        double carrier)
{
    const double ofEnds = SpeedAlong(params, cluster, user) + SpeedAlong(params, cluster, station);
    const double ofScatterer = 2 * params.m_alpha[cluster] * params.m_D[cluster];
    return (ofEnds + ofScatterer) * carrier / SPEED_OF_LIGHT;
}

/// The clusters of one of ns-3's links, as csistore's paths.
std::vector<Path>
PathsOf(const ThreeGppDrop& drop, const Radio& user, const Radio& station)
{
    const double carrier = drop.channels->GetFrequency();
    const auto matrix =
        drop.channels->GetChannel(station.mobility, user.mobility, station.array, user.array);
    const auto params = drop.channels->GetParams(station.mobility, user.mobility);
    const bool isUplink = matrix->IsReverse(station.array->GetId(), user.array->GetId());
    const auto downlink = isUplink ? matrix->m_channel.Transpose() : matrix->m_channel;
    const double gainDb = drop.pathLoss->CalcRxPower(0, station.mobility, user.mobility);
    const auto rxAntennas = AntennasOf(user);
    const auto txAntennas = AntennasOf(station);

    std::vector<Path> paths(downlink.GetNumPages());
    for (size_t cluster = 0; cluster < paths.size(); ++cluster)
    {
        Path& path = paths[cluster];
        path.delay = params->m_delay[cluster];
        path.doppler = Doppler(*params, cluster, user, station, carrier);
        // csistore's gains hold the path loss and the carrier's phase. ns-3's hold neither.
        const auto factor =
            std::polar(std::pow(10, gainDb / 20), -2 * std::numbers::pi * carrier * path.delay);
        path.gains.resize(rxAntennas.size() * txAntennas.size());
        for (size_t rx = 0; rx < rxAntennas.size(); ++rx)
        {
            for (size_t tx = 0; tx < txAntennas.size(); ++tx)
            {
                const size_t pair = rxAntennas[rx] * txAntennas.size() + txAntennas[tx];
                path.gains[pair] = factor * downlink(rx, tx, cluster);
            }
        }
    }
    return paths;
}

/// The number of elements that each of these radios has.
size_t
AntennaCount(const std::vector<Radio>& radios)
{
    const size_t count = radios.front().array->GetNumElems();
    for (const Radio& radio : radios)
    {
        if (radio.array->GetNumElems() != count)
        {
            throw std::runtime_error("The users' arrays, or the stations', differ in size.");
        }
    }
    return count;
}

/// Writes channels.npy (user, station, rx, tx, path), and delays.npy and dopplers.npy (user,
/// station, path). A link with fewer paths than others is padded with zeros.
void
SaveDrop(const std::filesystem::path& folder,
         const ThreeGppDrop& drop,
         const std::vector<Radio>& users,
         const std::vector<Radio>& stations)
{
    const size_t rxCount = AntennaCount(users);
    const size_t txCount = AntennaCount(stations);
    const size_t pairs = rxCount * txCount;

    std::vector<std::vector<Path>> links;
    size_t paths = 0;
    for (const Radio& user : users)
    {
        for (const Radio& station : stations)
        {
            links.push_back(PathsOf(drop, user, station));
            paths = std::max(paths, links.back().size());
        }
    }

    std::vector<std::complex<float>> channels(links.size() * pairs * paths);
    std::vector<double> delays(links.size() * paths);
    std::vector<double> dopplers(links.size() * paths);
    for (size_t link = 0; link < links.size(); ++link)
    {
        for (size_t p = 0; p < links[link].size(); ++p)
        {
            const Path& path = links[link][p];
            delays[link * paths + p] = path.delay;
            dopplers[link * paths + p] = path.doppler;
            for (size_t pair = 0; pair < pairs; ++pair)
            {
                channels[(link * pairs + pair) * paths + p] = path.gains[pair];
            }
        }
    }

    std::filesystem::create_directories(folder);
    const csistore::Shape ofChannels{users.size(), stations.size(), rxCount, txCount, paths};
    const csistore::Shape ofPaths{users.size(), stations.size(), paths};
    csistore::WriteNpy(folder / "channels.npy", ofChannels, channels);
    csistore::WriteNpy(folder / "delays.npy", ofPaths, delays);
    csistore::WriteNpy(folder / "dopplers.npy", ofPaths, dopplers);
}

} // namespace

int
main(int argc, char* argv[])
try
{
    ScenarioOptions options;
    std::string folder = "drop";
    CommandLine commandLine;
    options.AddTo(commandLine);
    AddText(commandLine, "folder", "Where the drop is saved", folder);
    commandLine.Parse(argc, argv);

    const Scenario scenario(options);
    SaveDrop(folder, scenario.Draw(), scenario.users, scenario.stations);
    Simulator::Destroy();
}
catch (const std::exception& error)
{
    std::cerr << "Error: " << error.what() << std::endl;
    return 1;
}
