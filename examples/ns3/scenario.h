// The small urban network that both programs simulate. Put your own in its place.
#pragma once

#include "ns3/command-line.h"
#include "ns3/mobility-model.h"
#include "ns3/node.h"
#include "ns3/phased-array-model.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/three-gpp-channel-model.h"

#include <string>
#include <vector>

/// A user or a station.
struct Radio
{
    ns3::Ptr<ns3::Node> node;
    ns3::Ptr<ns3::MobilityModel> mobility;
    ns3::Ptr<ns3::PhasedArrayModel> array;
};

/// Channels from ns-3's own models of 3GPP TR 38.901.
struct ThreeGppDrop
{
    ns3::Ptr<ns3::ThreeGppChannelModel> channels;
    ns3::Ptr<ns3::PropagationLossModel> pathLoss; ///< with shadowing, and fixed at time 0
};

/// Adds an option that may hold spaces, at which CommandLine would cut it. It may not be empty.
void AddText(ns3::CommandLine& commandLine,
             const std::string& name,
             const std::string& help,
             std::string& text);

struct ScenarioOptions
{
    uint32_t users = 6;
    uint32_t stations = 3;
    double carrier = 3.5e9;
    std::string userArray = "1x2x2";
    std::string stationArray = "4x8x2";
    std::string userPorts = "1x1";
    std::string stationPorts = "1x1";
    double userSpeed = 0;
    double scattererSpeed = 15;
    bool drawUplink = false;

    void AddTo(ns3::CommandLine& commandLine);
};

/// Stations stand 200 m apart along the y axis, and face along x. Users are in front of them.
struct Scenario
{
    explicit Scenario(const ScenarioOptions& options);

    /// Draws every link now, so that the same options and --RngRun always give the same drop.
    ThreeGppDrop Draw() const;

    ScenarioOptions options;
    std::vector<Radio> users;
    std::vector<Radio> stations;
};
