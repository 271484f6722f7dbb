// Lets every station and user send a flat spectrum, and prints as CSV what the others receive.
// The channels are csistore's with --id, and otherwise those that save-drop would save.
#include "csistore-channel-model.h"
#include "scenario.h"

#include "ns3/multi-model-spectrum-channel.h"
#include "ns3/net-device.h"
#include "ns3/simulator.h"
#include "ns3/spectrum-phy.h"
#include "ns3/three-gpp-spectrum-propagation-loss-model.h"

#include <iostream>

using namespace ns3;

namespace
{

struct Options
{
    ScenarioOptions scenario;
    std::string id; ///< empty for ns-3's own model
    uint32_t blocks = 24;
    double blockWidth = 360e3;
    uint32_t steps = 4;
    double interval = 5e-3;
    bool matrices = false;
    bool crossLinks = false;
};

/// The least that a spectrum channel needs of a PHY. It prints what it receives.
class PrintingPhy : public SpectrumPhy
{
  public:
    PrintingPhy(const std::string& name,
                const Radio& radio,
                Ptr<const SpectrumModel> band,
                bool printsMatrices)
        : m_name(name),
          m_radio(radio),
          m_band(band),
          m_printsMatrices(printsMatrices)
    {
    }

    void SteerAt(const PrintingPhy& other)
    {
        const Angles direction(other.GetMobility()->GetPosition(), GetMobility()->GetPosition());
        // Not GetBeamformingVector(direction), whose conjugate weights point the opposite way.
        const std::complex<double> scale = 1 / std::sqrt(m_radio.array->GetNumElemsPerPort());
        m_radio.array->SetBeamformingVector(m_radio.array->GetSteeringVector(direction) * scale);
    }

    /// Sends 1 W/Hz, so that the density which is received is the channel's gain.
    void Send(Ptr<SpectrumChannel> channel)
    {
        auto signal = Create<SpectrumSignalParameters>();
        signal->psd = Create<SpectrumValue>(m_band);
        *signal->psd = 1;
        signal->duration = MicroSeconds(1);
        signal->txPhy = this;
        channel->StartTx(signal);
    }

    void StartRx(Ptr<SpectrumSignalParameters> signal) override
    {
        const auto& matrix = *signal->spectrumChannelMatrix; // (rx port, tx port, block)
        for (size_t block = 0; block < m_band->GetNumBands(); ++block)
        {
            std::cout << Simulator::Now().GetSeconds() << ','
                      << DynamicCast<PrintingPhy>(signal->txPhy)->m_name << ',' << m_name << ','
                      << block << ',' << (*signal->psd)[block];
            for (size_t rx = 0; m_printsMatrices && rx < matrix.GetNumRows(); ++rx)
            {
                for (size_t tx = 0; tx < matrix.GetNumCols(); ++tx)
                {
                    const auto entry = matrix(rx, tx, block);
                    std::cout << ',' << entry.real() << ',' << entry.imag();
                }
            }
            std::cout << '\n';
        }
    }

    Ptr<MobilityModel> GetMobility() const override { return m_radio.mobility; }
    Ptr<Object> GetAntenna() const override { return m_radio.array; }
    Ptr<const SpectrumModel> GetRxSpectrumModel() const override { return m_band; }
    Ptr<NetDevice> GetDevice() const override { return nullptr; }
    void SetDevice(Ptr<NetDevice>) override {}
    void SetMobility(Ptr<MobilityModel>) override {}
    void SetChannel(Ptr<SpectrumChannel>) override {}

  private:
    std::string m_name;
    Radio m_radio;
    Ptr<const SpectrumModel> m_band;
    bool m_printsMatrices;
};

using Phys = std::vector<Ptr<PrintingPhy>>;

/// Resource blocks side by side, centred on the carrier.
Ptr<const SpectrumModel>
MakeBand(const Options& options)
{
    const double width = options.blockWidth;
    Bands blocks;
    for (uint32_t block = 0; block < options.blocks; ++block)
    {
        const double low = options.scenario.carrier + (block - options.blocks / 2.0) * width;
        blocks.push_back({.fl = low, .fc = low + width / 2, .fh = low + width});
    }
    return Create<SpectrumModel>(blocks);
}

Ptr<CsiStoreChannelModel>
OpenModel(const std::string& id, double carrier, const Scenario& scenario)
{
    auto model = CreateObject<CsiStoreChannelModel>();
    model->Open(id, carrier);
    for (size_t k = 0; k < scenario.stations.size(); ++k)
    {
        model->AddStation(scenario.stations[k].node, k);
    }
    for (size_t u = 0; u < scenario.users.size(); ++u)
    {
        model->AddUser(scenario.users[u].node, u);
    }
    return model;
}

/// How signals propagate, for any number of spectrum channels.
struct Propagation
{
    Ptr<ThreeGppSpectrumPropagationLossModel> fading;
    Ptr<PropagationLossModel> pathLoss; ///< null for csistore's channels, which hold it
};

Propagation
MakePropagation(const std::string& id, const Scenario& scenario)
{
    auto fading = CreateObject<ThreeGppSpectrumPropagationLossModel>();
    if (id.empty())
    {
        const ThreeGppDrop drop = scenario.Draw();
        fading->SetChannelModel(drop.channels);
        return {fading, drop.pathLoss};
    }
    fading->SetChannelModel(OpenModel(id, scenario.options.carrier, scenario));
    return {fading, nullptr};
}

Ptr<SpectrumChannel>
MakeChannel(const Propagation& propagation)
{
    auto channel = CreateObject<MultiModelSpectrumChannel>();
    channel->AddPhasedArraySpectrumPropagationLossModel(propagation.fading);
    if (propagation.pathLoss)
    {
        channel->AddPropagationLossModel(propagation.pathLoss);
    }
    return channel;
}

/// A PHY for each radio, named "KIND 0" and so on, that receives on this channel.
Phys
MakePhys(const std::string& kind,
         const std::vector<Radio>& radios,
         Ptr<SpectrumChannel> channel,
         Ptr<const SpectrumModel> band,
         bool printsMatrices)
{
    Phys phys;
    for (const Radio& radio : radios)
    {
        const auto name = kind + " " + std::to_string(phys.size());
        phys.push_back(CreateObject<PrintingPhy>(name, radio, band, printsMatrices));
        channel->AddRx(phys.back());
    }
    return phys;
}

/// At each step, every sender's beam moves on to the next receiver, and the sender sends.
void
Step(uint32_t step, const Phys& senders, const Phys& receivers, Ptr<SpectrumChannel> channel)
{
    for (size_t i = 0; i < senders.size(); ++i)
    {
        senders[i]->SteerAt(*receivers[(i + step) % receivers.size()]);
        Simulator::ScheduleNow(&PrintingPhy::Send, senders[i], channel); // once all have steered
    }
}

void
Simulate(const Options& options)
{
    const Scenario scenario(options.scenario);
    const Propagation propagation = MakePropagation(options.id, scenario);
    const auto downlink = MakeChannel(propagation);
    const auto uplink = options.crossLinks ? downlink : MakeChannel(propagation);
    const auto band = MakeBand(options);
    const Phys users = MakePhys("user", scenario.users, downlink, band, options.matrices);
    const Phys stations = MakePhys("station", scenario.stations, uplink, band, options.matrices);

    for (uint32_t step = 0; step < options.steps; ++step)
    {
        Simulator::Schedule(Seconds(step * options.interval), [=] {
            Step(step, stations, users, downlink);
            Step(step, users, stations, uplink);
        });
    }
    std::cout.precision(9);
    std::cout << "time,transmitter,receiver,block,gain\n";
    Simulator::Run();
    Simulator::Destroy();
}

} // namespace

int
main(int argc, char* argv[])
try
{
    Options options;
    CommandLine commandLine;
    options.scenario.AddTo(commandLine);
    AddText(commandLine, "id", "Of a data set or a compression", options.id);
    commandLine.AddValue("blocks", "How many resource blocks there are", options.blocks);
    commandLine.AddValue("blockWidth", "In hertz", options.blockWidth);
    commandLine.AddValue("steps", "How often every radio sends", options.steps);
    commandLine.AddValue("interval", "The seconds between steps", options.interval);
    commandLine.AddValue("matrices",
                         "Add the channel to each line, as (rx port, tx port, real or imaginary)",
                         options.matrices);
    commandLine.AddValue("crossLinks",
                         "Use one spectrum channel for both directions, as in TDD",
                         options.crossLinks);
    commandLine.Parse(argc, argv);
    if (options.blocks == 0 || !(options.blockWidth > 0) || !(options.interval > 0))
    {
        throw std::runtime_error("blocks, blockWidth and interval must be positive.");
    }
    Simulate(options);
}
catch (const std::exception& error)
{
    std::cerr << "Error: " << error.what() << std::endl;
    return 1;
}
