#include "csistore-channel-model.h"

#include "ns3/enum.h"
#include "ns3/mobility-model.h"
#include "ns3/simulator.h"
#include "ns3/uinteger.h"

#include <numbers>
#include <sstream>
#include <stdexcept>

namespace ns3
{

using csistore::ElementOrder;
using csistore::Path;

NS_OBJECT_ENSURE_REGISTERED(CsiStoreChannelModel);

namespace
{

constexpr double SPEED_OF_LIGHT = 3e8; // as ns-3 rounds it for Dopplers

uint32_t
NodeId(Ptr<const MobilityModel> mobility)
{
    return mobility->GetObject<Node>()->GetId();
}

} // namespace

TypeId
CsiStoreChannelModel::GetTypeId()
{
    static TypeId id =
        TypeId("ns3::CsiStoreChannelModel")
            .SetParent<ThreeGppChannelModel>()
            .AddConstructor<CsiStoreChannelModel>()
            .AddAttribute(
                "ElementOrder",
                "How the data set numbers antennas: Columns as in Sionna, or Rows as in ns-3",
                EnumValue(ElementOrder::BY_COLUMNS),
                MakeEnumAccessor<ElementOrder>(&CsiStoreChannelModel::m_elementOrder),
                MakeEnumChecker(ElementOrder::BY_COLUMNS, "Columns", ElementOrder::BY_ROWS, "Rows"))
            .AddAttribute("Retries",
                          "How often a request is repeated if the service is busy or unreachable",
                          UintegerValue(6),
                          MakeUintegerAccessor(&CsiStoreChannelModel::m_retries),
                          MakeUintegerChecker<uint32_t>());
    return id;
}

void
CsiStoreChannelModel::Open(const std::string& id, double carrier)
{
    if (m_drop)
    {
        throw std::runtime_error("This model is open already. Make another for " + id + ".");
    }
    SetFrequency(carrier);
    m_carrier = carrier;
    m_drop.emplace(id, m_retries);
}

void
CsiStoreChannelModel::AddUser(Ptr<const Node> node, size_t user)
{
    Add({.nodeId = node->GetId(), .isStation = false, .index = user});
}

void
CsiStoreChannelModel::AddStation(Ptr<const Node> node, size_t station)
{
    Add({.nodeId = node->GetId(), .isStation = true, .index = station});
}

void
CsiStoreChannelModel::Add(const Device& device)
{
    if (const auto [known, isNew] = m_devices.emplace(device.nodeId, device); !isNew)
    {
        throw std::runtime_error(known->second.Name() + " was added twice. Give each user and " +
                                 "each station, or sector, a node of its own.");
    }
}

Ptr<const MatrixBasedChannelModel::ChannelMatrix>
CsiStoreChannelModel::GetChannel(Ptr<const MobilityModel> aMobility,
                                 Ptr<const MobilityModel> bMobility,
                                 Ptr<const PhasedArrayModel> aArray,
                                 Ptr<const PhasedArrayModel> bArray)
{
    if (!m_drop)
    {
        throw std::runtime_error("Call CsiStoreChannelModel::Open before the simulation starts.");
    }
    const Device& a = CheckedDevice(aMobility, aArray);
    const Device& b = CheckedDevice(bMobility, bArray);
    const double snapshot = m_drop->NearestSnapshot(Simulator::Now().GetSeconds());

    Link& link = m_links[GetKey(a.nodeId, b.nodeId)];
    if (!link.matrix || link.snapshot != snapshot)
    {
        // The matrix is always the downlink's. ns-3 transposes it for the uplink.
        const Device& tx = a.isStation ? a : b;
        const Device& rx = a.isStation ? b : a;
        const auto paths = PathsOf(tx, rx, snapshot);
        link = {snapshot, MakeMatrix(tx, rx, paths, snapshot), MakeParams(tx, rx, paths)};
    }
    return link.matrix;
}

Ptr<const MatrixBasedChannelModel::ChannelParams>
CsiStoreChannelModel::GetParams(Ptr<const MobilityModel> aMobility,
                                Ptr<const MobilityModel> bMobility) const
{
    const auto link = m_links.find(GetKey(NodeId(aMobility), NodeId(bMobility)));
    return link == m_links.end() ? nullptr : link->second.params;
}

const CsiStoreChannelModel::Device&
CsiStoreChannelModel::CheckedDevice(Ptr<const MobilityModel> mobility,
                                    Ptr<const PhasedArrayModel> model)
{
    const auto found = m_devices.find(NodeId(mobility));
    if (found == m_devices.end())
    {
        throw std::runtime_error("Node " + std::to_string(NodeId(mobility)) +
                                 " is not in the data set. Call AddUser or AddStation for it.");
    }
    Device& device = found->second;
    const Array array{.id = model->GetId(),
                      .rows = model->GetNumRows(),
                      .columns = model->GetNumColumns(),
                      .polarisations = model->GetNumPols()};
    const size_t stored = device.isStation ? m_drop->StationAntennas() : m_drop->UserAntennas();
    if (model->GetNumElems() != stored)
    {
        std::ostringstream message;
        message << device.Name() << " has an array of " << array.rows << " x " << array.columns
                << " x " << array.polarisations << " (rows, columns, polarisations), but the data "
                << "set gives it " << stored << (stored == 1 ? " antenna." : " antennas.");
        throw std::runtime_error(message.str());
    }
    if (!device.array)
    {
        device.array = array;
        device.antennas =
            AntennaIndices(array.rows, array.columns, array.polarisations, m_elementOrder);
    }
    else if (device.array != array)
    {
        throw std::runtime_error(device.Name() + " has a second array, or has changed the shape " +
                                 "of its array. The data set has the channels of only one.");
    }
    return device;
}

std::vector<Path>
CsiStoreChannelModel::PathsOf(const Device& tx, const Device& rx, double snapshot)
{
    std::vector<Path> paths;
    if (tx.isStation != rx.isStation)
    {
        paths = m_drop->FetchPaths(rx.index, tx.index, snapshot);
    }
    else
    {
        m_drop->Warn("A data set has no links between two users or two stations, so these do not "
                     "interfere with each other.");
    }
    if (paths.empty()) // ns-3 has no channel without paths, so a silent link gets one of zeros
    {
        paths.emplace_back().gains.resize(rx.antennas.size() * tx.antennas.size());
    }
    return paths;
}

Ptr<MatrixBasedChannelModel::ChannelMatrix>
CsiStoreChannelModel::MakeMatrix(const Device& tx,
                                 const Device& rx,
                                 const std::vector<Path>& paths,
                                 double snapshot) const
{
    const size_t rows = rx.antennas.size();
    const size_t columns = tx.antennas.size();
    auto matrix = Create<ChannelMatrix>();
    matrix->m_generatedTime = Simulator::Now(); // ns-3 applies the beams anew when this changes
    matrix->m_nodeIds = {tx.nodeId, rx.nodeId};
    matrix->m_antennaPair = {tx.array->id, rx.array->id};
    matrix->m_channel = Complex3DVector(rows, columns, paths.size());
    for (size_t p = 0; p < paths.size(); ++p)
    {
        // ns-3 counts frequency from 0 Hz and time from 0 s, not from the carrier and the snapshot.
        const double turns = m_carrier * paths[p].delay - paths[p].doppler * snapshot;
        const auto phasor = std::polar(1.0, 2 * std::numbers::pi * turns);
        for (size_t row = 0; row < rows; ++row)
        {
            for (size_t column = 0; column < columns; ++column)
            {
                const auto gain = paths[p].gains[rx.antennas[row] * columns + tx.antennas[column]];
                matrix->m_channel(row, column, p) = phasor * std::complex<double>(gain);
            }
        }
    }
    return matrix;
}

Ptr<MatrixBasedChannelModel::ChannelParams>
CsiStoreChannelModel::MakeParams(const Device& tx,
                                 const Device& rx,
                                 const std::vector<Path>& paths) const
{
    auto params = Create<ChannelParams>();
    params->m_generatedTime = Simulator::Now();
    params->m_nodeIds = {tx.nodeId, rx.nodeId};
    // ns-3's Doppler is (the nodes' speeds along the path + 2 alpha D) / wavelength, where D is the
    // speed of a scatterer. Sines and cosines of 0 remove the nodes' part, and D gives all of it.
    const double wavelength = SPEED_OF_LIGHT / GetFrequency();
    for (const Path& path : paths)
    {
        params->m_delay.push_back(path.delay);
        params->m_alpha.push_back(1);
        params->m_D.push_back(path.doppler * wavelength / 2);
    }
    const size_t angles = 4; // azimuth and zenith, of arrival and of departure
    params->m_angle.assign(angles, DoubleVector(paths.size()));
    params->m_cachedAngleSincos.assign(angles, std::vector(paths.size(), std::pair(0.0, 0.0)));
    return params;
}

std::string
CsiStoreChannelModel::Device::Name() const
{
    return "Node " + std::to_string(nodeId) + (isStation ? " (station " : " (user ") +
           std::to_string(index) + ")";
}

} // namespace ns3
