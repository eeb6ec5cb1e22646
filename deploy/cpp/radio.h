// Stands in for the PHY: multipath channels of UEs that keep still, in the two forms of a request.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <random>
#include <vector>

#include "linkadapt/v1/link_adaptation.pb.h"

constexpr int kAntennas = 16, kPrbs = 24, kUesPerGroup = 4;
using Channel = std::vector<std::complex<float>>;  // [antennas, PRBs], at unit noise

inline Channel DrawChannel(double snr_db, std::mt19937& random) {
  constexpr int kPaths = 12;
  std::normal_distribution<double> normal;
  std::exponential_distribution<double> delay_seconds(1 / 200e-9);
  const double direction = std::uniform_real_distribution<double>(-1, 1)(random);
  const double size = std::sqrt(std::pow(10, snr_db / 10) / (2 * kPaths));
  Channel h(kAntennas * kPrbs);
  for (int path = 0; path < kPaths; ++path) {
    const std::complex<double> gain{size * normal(random), size * normal(random)};
    const double per_antenna = M_PI * std::sin(direction + 0.3 * normal(random));
    const double per_prb = -2 * M_PI * 360e3 * delay_seconds(random);
    for (int at = 0; at < kAntennas * kPrbs; ++at) {
      h[at] += gain * std::polar(1.0, per_antenna * (at / kPrbs) + per_prb * (at % kPrbs));
    }
  }
  return h;
}

// As FAPI's SRS.indication has it: int16, scaled to its own peak. Both forms are little-endian.
inline void FillReport(const Channel& h, linkadapt::v1::SrsReport* report) {
  float peak = 0, power = 0;
  for (const auto& value : h) {
    peak = std::max({peak, std::abs(value.real()), std::abs(value.imag())});
    power += std::norm(value) / h.size();
  }
  std::vector<int16_t> iq;
  for (const auto& value : h) {
    iq.push_back(std::lround(32767 * value.real() / peak));
    iq.push_back(std::lround(32767 * value.imag() / peak));
  }
  report->set_iq_representation(1);
  report->set_num_ports(1);
  report->set_num_antennas(kAntennas);
  report->set_num_prgs(kPrbs);
  report->set_prg_size(1);
  report->set_channel_matrix(iq.data(), iq.size() * sizeof(int16_t));
  report->set_snr_db(10 * std::log10(power));
}

// The group's channel as floats, [PRBs, antennas, UEs].
inline void FillEstimate(const Channel* ues, linkadapt::v1::ChannelEstimate* estimate) {
  Channel h;
  for (int prb = 0; prb < kPrbs; ++prb)
    for (int antenna = 0; antenna < kAntennas; ++antenna)
      for (int ue = 0; ue < kUesPerGroup; ++ue) h.push_back(ues[ue][antenna * kPrbs + prb]);
  for (int size : {kPrbs, kAntennas, kUesPerGroup}) estimate->mutable_h()->add_shape(size);
  estimate->mutable_h()->set_data(h.data(), h.size() * sizeof(h[0]));
  estimate->set_noise_power(1);
}
