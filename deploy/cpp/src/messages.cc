#include "messages.h"

#include <algorithm>
#include <cmath>
#include <cstdio>

namespace linkadapt::client {
namespace {

void Write(const la_allocation& allocation, v1::Allocation& message) {
  message.set_start_prb(allocation.start_prb);
  message.set_num_prbs(allocation.num_prbs);
  if (allocation.num_symbols) message.set_num_symbols(allocation.num_symbols);
  if (allocation.dmrs_res_per_prb) message.set_dmrs_res_per_prb(allocation.dmrs_res_per_prb);
  message.set_overhead_res_per_prb(allocation.overhead_res_per_prb);
}

void Write(const la_ue& ue, v1::Ue& message) {
  message.set_ue_id(ue.ue_id);
  if (ue.num_layers) message.set_num_layers(ue.num_layers);
  message.set_mcs_table(ue.mcs_table);
  if (ue.target_bler != 0) message.set_target_bler(ue.target_bler);
  if (ue.min_mcs) message.set_min_mcs(ue.min_mcs);
  if (ue.has_max_mcs) message.set_max_mcs(ue.max_mcs);
  message.set_transform_precoding(ue.transform_precoding);
  message.set_pi2_bpsk(ue.pi2_bpsk);
  message.set_reserved_res(ue.reserved_res);
  if (ue.power_offset_db != 0) message.mutable_srs()->set_power_offset_db(ue.power_offset_db);
  if (ue.max_rank) {
    v1::Codebook& codebook = *message.mutable_srs()->mutable_codebook();
    codebook.set_max_rank(ue.max_rank);
    codebook.set_coherence(static_cast<v1::Coherence>(ue.coherence));
  }
  if (ue.power_headroom_prbs) {
    message.mutable_power_headroom()->set_db(ue.power_headroom_db);
    message.mutable_power_headroom()->set_num_prbs(ue.power_headroom_prbs);
  }
  if (ue.buffer_bytes) message.set_buffer_bytes(ue.buffer_bytes);
  if (ue.retransmission_of) {
    message.mutable_retransmission()->set_decision_id(ue.retransmission_of);
    message.mutable_retransmission()->set_rv(ue.rv);
  }
}

template <size_t kBytes>
void CopyText(const std::string& text, char (&room)[kBytes]) {
  std::snprintf(room, kBytes, "%s", text.c_str());
}

void Read(const v1::SelectMcsResponse& message, la_decision& decision) {
  decision.decision_id = message.decision_id();
  CopyText(message.detector(), decision.detector);
  decision.num_prbs = message.num_prbs();
  decision.num_grants = std::min(message.grants_size(), LA_MAX_UES_IN_GROUP);
  for (size_t ue = 0; ue < decision.num_grants; ++ue) {
    const v1::Grant& given = message.grants(ue);
    la_grant& grant = decision.grants[ue];
    grant.ue_id = given.ue_id();
    grant.mcs_index = given.mcs_index();
    grant.num_layers = given.num_layers();
    grant.tpmi = given.tpmi();
    grant.tbs_bits = given.tbs_bits();
    grant.target_met = given.target_met();
    grant.predicted_bler = given.predicted_bler();
    grant.effective_sinr_db = given.effective_sinr_db();
  }
}

}  // namespace

void Write(const la_group& group, v1::SelectMcsRequest& message) {
  Write(group.allocation, *message.mutable_allocation());
  if (group.min_prbs) message.set_min_prbs(group.min_prbs);
  if (group.max_layers) message.set_max_layers(group.max_layers);
  for (size_t ue = 0; ue < group.num_ues; ++ue) Write(group.ues[ue], *message.add_ues());
}

void Write(const la_srs_report& report, v1::SrsReport& message) {
  message.set_ue_id(report.ue_id);
  message.set_slot(report.slot);
  message.set_iq_representation(report.iq_representation);
  message.set_num_ports(report.num_ports);
  message.set_num_antennas(report.num_antennas);
  message.set_num_prgs(report.num_prgs);
  message.set_prg_size(report.prg_size);
  message.set_start_prb(report.start_prb);
  message.set_channel_matrix(report.channel_matrix, report.channel_matrix_bytes);
  if (report.has_snr) message.set_snr_db(report.snr_db);
  if (report.has_estimate_noise) message.set_estimate_noise(report.estimate_noise);
}

bool Write(const la_feedback& told, v1::Feedback& message) {
  message.set_ue_id(told.ue_id);
  if (told.has_sinr && std::isfinite(told.sinr_db)) message.set_sinr_db(told.sinr_db);
  if (told.has_slot) message.set_slot(told.slot);
  if (told.decision_id == 0) return message.has_sinr_db() && told.outcome != LA_DTX;
  message.set_decision_id(told.decision_id);
  message.set_outcome(static_cast<v1::Feedback::Outcome>(told.outcome));
  message.set_harq_round(told.harq_round);
  if (told.has_used_mcs) message.set_used_mcs(told.used_mcs);
  if (told.used_allocation.num_prbs) Write(told.used_allocation, *message.mutable_used_allocation());
  return true;
}

void Read(const v1::SlotResponse& message, la_answer& answer) {
  CopyText(message.errors().empty() ? "" : message.errors(0).message(), answer.error);
  answer.num_decisions = std::min(message.results_size(), LA_MAX_GROUPS);
  for (size_t group = 0; group < answer.num_decisions; ++group) {
    const v1::GroupResult& result = message.results(group);
    Read(result.decision(), answer.decisions[group]);
    if (result.has_error() && !answer.error[0]) {
      CopyText("groups[" + std::to_string(group) + "]." + result.error().message(), answer.error);
    }
  }
}

}  // namespace linkadapt::client
