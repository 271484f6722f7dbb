#include "scenario.h"

#include "ns3/constant-velocity-mobility-model.h"
#include "ns3/double.h"
#include "ns3/three-gpp-propagation-loss-model.h"
#include "ns3/uniform-planar-array.h"

#include <cstdio>
#include <stdexcept>

using namespace ns3;

namespace
{

/// @param shape ROWSxCOLUMNSxPOLARISATIONS, of the elements
/// @param ports ROWSxCOLUMNS, of the ports of one polarisation
Ptr<PhasedArrayModel>
MakeArray(const std::string& shape, const std::string& ports)
{
    int rows = 0;
    int columns = 0;
    int polarisations = 0;
    char excess = 0;
    if (std::sscanf(shape.c_str(), "%dx%dx%d%c", &rows, &columns, &polarisations, &excess) != 3 ||
        rows < 1 || columns < 1 || polarisations < 1 || polarisations > 2)
    {
        throw std::runtime_error("An array is ROWSxCOLUMNSx1 or ROWSxCOLUMNSx2, not " + shape +
                                 ".");
    }
    int portRows = 0;
    int portColumns = 0;
    if (std::sscanf(ports.c_str(), "%dx%d%c", &portRows, &portColumns, &excess) != 2 ||
        portRows < 1 || portColumns < 1 || rows % portRows || columns % portColumns)
    {
        throw std::runtime_error("Ports are ROWSxCOLUMNS that divide those of the array " + shape +
                                 ", not " + ports + ".");
    }
    auto array = CreateObject<UniformPlanarArray>();
    array->SetNumRows(rows);
    array->SetNumColumns(columns);
    array->SetDualPol(polarisations == 2);
    array->SetNumVerticalPorts(portRows);
    array->SetNumHorizontalPorts(portColumns);
    return array;
}

Radio
MakeRadio(const Vector& position, const Vector& velocity, Ptr<PhasedArrayModel> array)
{
    auto mobility = CreateObject<ConstantVelocityMobilityModel>();
    mobility->SetPosition(position);
    mobility->SetVelocity(velocity);
    auto node = CreateObject<Node>();
    node->AggregateObject(mobility);
    return {node, mobility, array};
}

} // namespace

void
AddText(CommandLine& commandLine,
        const std::string& name,
        const std::string& help,
        std::string& text)
{
    const Callback<bool, const std::string&> store([&text](const std::string& value) {
        text = value;
        return !text.empty();
    });
    commandLine.AddValue(name, help, store, text);
}

void
ScenarioOptions::AddTo(CommandLine& commandLine)
{
    commandLine.AddValue("users", "How many there are", users);
    commandLine.AddValue("stations", "How many there are", stations);
    commandLine.AddValue("carrier", "In hertz", carrier);
    commandLine.AddValue("userArray", "Rows x columns x polarisations", userArray);
    commandLine.AddValue("stationArray", "Rows x columns x polarisations", stationArray);
    commandLine.AddValue("userPorts", "Rows x columns, for each polarisation", userPorts);
    commandLine.AddValue("stationPorts", "Rows x columns, for each polarisation", stationPorts);
    commandLine.AddValue("userSpeed", "In ns-3's own model, in m/s", userSpeed);
    commandLine.AddValue("scattererSpeed", "The most in ns-3's own model, in m/s", scattererSpeed);
    commandLine.AddValue("drawUplink", "ns-3's own model draws from the user's end", drawUplink);
}

Scenario::Scenario(const ScenarioOptions& options)
    : options(options)
{
    if (options.users == 0 || options.stations == 0)
    {
        throw std::runtime_error("A scenario needs at least one user and one station.");
    }
    for (uint32_t k = 0; k < options.stations; ++k)
    {
        const auto array = MakeArray(options.stationArray, options.stationPorts);
        stations.push_back(MakeRadio(Vector(0, 200.0 * k, 25), Vector(), array));
    }
    for (uint32_t u = 0; u < options.users; ++u)
    {
        const double y = 40 + 200.0 * options.stations * u / options.users;
        const Vector position(60 + 30 * (u % 7), y, 1.5);
        const Vector velocity(options.userSpeed * std::cos(u), options.userSpeed * std::sin(u), 0);
        const auto array = MakeArray(options.userArray, options.userPorts);
        users.push_back(MakeRadio(position, velocity, array));
    }
}

ThreeGppDrop
Scenario::Draw() const
{
    auto conditions = CreateObject<ThreeGppUmaChannelConditionModel>();
    auto pathLoss = CreateObject<ThreeGppUmaPropagationLossModel>();
    pathLoss->SetChannelConditionModel(conditions);
    pathLoss->SetFrequency(options.carrier);
    auto channels = CreateObject<ThreeGppChannelModel>();
    channels->SetChannelConditionModel(conditions);
    channels->SetFrequency(options.carrier);
    channels->SetScenario("UMa");
    channels->SetAttribute("vScatt", DoubleValue(options.scattererSpeed));
    // Keeps pathLoss alive. Its end would clear the conditions, and links would be drawn again.
    channels->AggregateObject(pathLoss);

    int64_t stream = conditions->AssignStreams(0);
    stream += pathLoss->AssignStreams(stream);
    channels->AssignStreams(stream);

    auto fixedLoss = CreateObject<MatrixPropagationLossModel>();
    for (const Radio& user : users)
    {
        for (const Radio& station : stations)
        {
            const Radio& tx = options.drawUplink ? user : station;
            const Radio& rx = options.drawUplink ? station : user;
            // Twice, since ns-3 makes a link's matrix again at its second use, in that direction.
            channels->GetChannel(tx.mobility, rx.mobility, tx.array, rx.array);
            channels->GetChannel(tx.mobility, rx.mobility, tx.array, rx.array);
            const double decibels = -pathLoss->CalcRxPower(0, tx.mobility, rx.mobility);
            fixedLoss->SetLoss(tx.mobility, rx.mobility, decibels);
        }
    }
    return {channels, fixedLoss};
}
