// An ns-3 channel model whose channels come from a csistore service. See docs/ns3.md.
#pragma once

#include "element-order.h"
#include "remote-drop.h"

#include "ns3/node.h"
#include "ns3/three-gpp-channel-model.h"

#include <map>
#include <optional>

namespace ns3
{

/**
 * Gives a ThreeGppSpectrumPropagationLossModel the paths of a data set or a compression, to which
 * ns-3 applies beams, resource blocks and time.
 *
 *     auto model = CreateObject<CsiStoreChannelModel>();
 *     model->Open(id, 3.5e9);
 *     model->AddStation(gnb, 0);
 *     model->AddUser(ue, 0);
 *     fading->SetChannelModel(model);
 *
 * The paths hold the path loss, so the spectrum channel must have no PropagationLossModel. The
 * nodes' positions and velocities play no part. Errors are thrown as std::runtime_error.
 *
 * It is a ThreeGppChannelModel only because 5G-LENA casts its channel model to that class.
 */
class CsiStoreChannelModel : public ThreeGppChannelModel
{
  public:
    static TypeId GetTypeId();

    /// Connects to the service at CSISTORE_URL. Call it once, before the simulation starts.
    /// @param id of a data set or a compression
    /// @param carrier the frequency in hertz at which the channels were made; it is not stored
    void Open(const std::string& id, double carrier);

    /// Makes the node this user of the data set, counted from 0.
    void AddUser(Ptr<const Node> node, size_t user);
    /// Makes the node this station of the data set, counted from 0.
    void AddStation(Ptr<const Node> node, size_t station);

    /// Fetches the link at its first use in either direction, and in a time series again whenever
    /// another snapshot is the nearest. Two users, or two stations, have a channel of zeros.
    Ptr<const ChannelMatrix> GetChannel(Ptr<const MobilityModel> aMobility,
                                        Ptr<const MobilityModel> bMobility,
                                        Ptr<const PhasedArrayModel> aArray,
                                        Ptr<const PhasedArrayModel> bArray) override;

    /// The delays and Dopplers that go with the last GetChannel for these nodes, or else null.
    Ptr<const ChannelParams> GetParams(Ptr<const MobilityModel> aMobility,
                                       Ptr<const MobilityModel> bMobility) const override;

  private:
    struct Array
    {
        uint32_t id;
        size_t rows;
        size_t columns;
        size_t polarisations;

        bool operator==(const Array&) const = default;
    };

    /// A user or a station. Its array is known from its first link on.
    struct Device
    {
        uint32_t nodeId;
        bool isStation;
        size_t index; ///< among the data set's users or stations
        std::optional<Array> array{};
        std::vector<size_t> antennas{}; ///< the data set's antenna for each element of the array

        std::string Name() const;
    };

    struct Link
    {
        double snapshot; ///< its time in seconds
        Ptr<const ChannelMatrix> matrix;
        Ptr<const ChannelParams> params;
    };

    void Add(const Device& device);
    /// The device with this mobility model, once its array is found to fit the data set.
    const Device& CheckedDevice(Ptr<const MobilityModel> mobility,
                                Ptr<const PhasedArrayModel> model);
    std::vector<csistore::Path> PathsOf(const Device& tx, const Device& rx, double snapshot);
    Ptr<ChannelMatrix> MakeMatrix(const Device& tx,
                                  const Device& rx,
                                  const std::vector<csistore::Path>& paths,
                                  double snapshot) const;
    Ptr<ChannelParams> MakeParams(const Device& tx,
                                  const Device& rx,
                                  const std::vector<csistore::Path>& paths) const;

    csistore::ElementOrder m_elementOrder;
    uint32_t m_retries;
    double m_carrier = 0;
    std::optional<csistore::RemoteDrop> m_drop;
    std::map<uint32_t, Device> m_devices; ///< by the node's id
    std::map<uint64_t, Link> m_links;     ///< by GetKey of the two nodes' ids
};

} // namespace ns3
