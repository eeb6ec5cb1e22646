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

void Write(const la_transmission& round, v1::Transmission& message) {
  message.set_mcs_index(round.mcs_index);
  message.set_effective_sinr_db(round.effective_sinr_db);
  message.set_rv(round.rv);
  if (round.allocation.num_prbs) Write(round.allocation, *message.mutable_allocation());
  if (round.num_layers) message.set_num_layers(round.num_layers);
  message.set_reserved_res(round.reserved_res);
}

void Write(const la_harq& harq, v1::Harq& message) {
  message.set_max_rounds(harq.max_rounds);
  message.set_resizable(harq.resizable);
  message.mutable_rv_sequence()->Add(harq.rv_sequence, harq.rv_sequence + harq.num_rvs);
  if (harq.residual_bler != 0) message.set_residual_bler(harq.residual_bler);
  if (harq.has_round_cost) message.set_round_cost_res(harq.round_cost_res);
}

// All that outlasts one grant.
void WriteLink(const la_ue& ue, v1::Ue& message) {
  message.set_ue_id(ue.ue_id);
  if (ue.num_layers) message.set_num_layers(ue.num_layers);
  message.set_mcs_table(ue.mcs_table);
  if (ue.target_bler != 0) message.set_target_bler(ue.target_bler);
  if (ue.min_mcs) message.set_min_mcs(ue.min_mcs);
  if (ue.has_max_mcs) message.set_max_mcs(ue.max_mcs);
  message.set_transform_precoding(ue.transform_precoding);
  message.set_pi2_bpsk(ue.pi2_bpsk);
  if (ue.power_offset_db != 0) message.mutable_srs()->set_power_offset_db(ue.power_offset_db);
  if (ue.harq.max_rounds) Write(ue.harq, *message.mutable_harq());
  if (ue.max_rank) {
    v1::Codebook& codebook = *message.mutable_srs()->mutable_codebook();
    codebook.set_max_rank(ue.max_rank);
    codebook.set_coherence(static_cast<v1::Coherence>(ue.coherence));
  }
  if (ue.power_headroom_prbs) {
    message.mutable_power_headroom()->set_db(ue.power_headroom_db);
    message.mutable_power_headroom()->set_num_prbs(ue.power_headroom_prbs);
  }
}

void Write(const la_ue& ue, v1::Ue& message) {
  WriteLink(ue, message);
  message.set_reserved_res(ue.reserved_res);
  if (ue.buffer_bytes) message.set_buffer_bytes(ue.buffer_bytes);
  if (!ue.retransmission_of && !ue.num_earlier) return;
  v1::Retransmission& retransmission = *message.mutable_retransmission();
  retransmission.set_decision_id(ue.retransmission_of);
  retransmission.set_rv(ue.rv);
  for (size_t round = 0; round < ue.num_earlier; ++round) Write(ue.earlier[round], *retransmission.add_earlier());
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
    grant.expected_bits = given.expected_bits();
    grant.expected_rounds = given.expected_rounds();
    grant.residual_bler = given.residual_bler();
  }
}

bool HasSize(int size, size_t most) { return size > 0 && size_t(size) <= most; }

bool ReadEntries(const v1::McsMap& message, Map& map) {
  if (message.entries().empty()) return false;
  map.lowest_rank = message.entries(0).num_layers();
  map.num_ranks = message.entries().rbegin()->num_layers() - map.lowest_rank + 1;
  if (!HasSize(map.num_ranks, Map::kMostRanks) || message.entries_size() % map.num_ranks != 0) return false;
  map.num_widths = message.entries_size() / map.num_ranks;
  if (!HasSize(map.num_widths, Map::kMostWidths)) return false;
  for (int index = 0; index < message.entries_size(); ++index) {
    const v1::McsMapEntry& given = message.entries(index);
    const size_t width = index % map.num_widths;
    map.widths[width] = given.num_prbs();
    map.log_widths[width] = std::log(given.num_prbs());
    Map::Entry& entry = map.entries[index / map.num_widths][width];
    entry.sinr_db = given.sinr_db();
    entry.std_db = given.std_db();
    entry.margin_stds = given.margin_stds();
    entry.probe_db = given.probe_db();
    entry.reported_sinr_db = given.reported_sinr_db();
    entry.has_tpmi = given.has_tpmi();
    entry.tpmi = given.tpmi();
    entry.best_num_layers = given.best_num_layers();
    CopyText(given.detector(), entry.detector);
  }
  return true;
}

bool ReadSteps(const v1::McsSteps& message, Map& map) {
  const int count = message.mcs_indices_size();
  const bool is_whole = message.modulation_orders_size() == count && message.code_rates_size() == count &&
                        size_t(message.thresholds_db_size()) == count * Map::kUciShares;
  if (!is_whole || !HasSize(count, Map::kMostSteps)) return false;
  map.num_steps = count;
  map.has_harq = message.resent_mcs_indices_size() == count && message.resent_worths_size() == count;
  for (int step = 0; step < count; ++step) {
    map.steps[step].mcs_index = message.mcs_indices(step);
    map.steps[step].modulation_order = message.modulation_orders(step);
    map.steps[step].code_rate = message.code_rates(step);
    map.steps[step].resent_mcs_index = map.has_harq ? message.resent_mcs_indices(step) : 0;
    map.resent_worths[step] = map.has_harq ? message.resent_worths(step) : 0;
    for (size_t share = 0; share < Map::kUciShares; ++share) {
      map.thresholds_db[share][step] = message.thresholds_db(step * Map::kUciShares + share);
    }
  }
  return true;
}

bool ReadCourse(const v1::McsMap& message, Map& map) {
  const int num_ages = message.ages_slots_size();
  const int num_places = message.place_db_size();
  const bool is_whole = message.forecast_db_size() == num_ages && message.forecast_std_db_size() == num_ages &&
                        message.place_sinr_db_size() == num_places;
  if (!is_whole || !HasSize(num_ages, Map::kMostAges) || !HasSize(num_places, Map::kMostPlaces)) return false;
  map.num_ages = num_ages;
  map.num_places = num_places;
  for (int age = 0; age < num_ages; ++age) {
    map.ages[age] = {message.ages_slots(age), message.forecast_db(age), message.forecast_std_db(age)};
  }
  for (int place = 0; place < num_places; ++place) {
    map.places[place] = {message.place_db(place), message.place_sinr_db(place)};
  }
  return true;
}

}  // namespace

void Write(const la_ue& ue, const la_allocation& allocation, v1::Follow& message) {
  WriteLink(ue, *message.add_ues());
  Write(allocation, *message.mutable_allocation());
}

bool Read(const v1::McsMap& message, Map& map) {
  map.ue_id = message.ue_id();
  map.slot = message.slot();
  map.expiry_slot = message.expiry_slot();
  map.level_slot = message.level_slot();
  map.num_prbs = message.num_prbs();
  map.data_res_per_prb = message.data_res_per_prb();
  map.transform_precoding = message.transform_precoding();
  map.takes_sinr = message.takes_sinr();
  map.unmendable_bler = message.unmendable_bler();
  map.max_rounds = message.max_rounds();
  map.resizable = message.resizable();
  map.round_cost_res = message.round_cost_res();
  map.most_resent_bler = message.most_resent_bler();
  return map.num_prbs > 0 && map.data_res_per_prb > 0 && ReadEntries(message, map) && ReadSteps(message.steps(), map) &&
         ReadCourse(message, map);
}

void Write(const la_group& group, v1::SelectMcsRequest& message) {
  Write(group.allocation, *message.mutable_allocation());
  if (group.min_prbs) message.set_min_prbs(group.min_prbs);
  if (group.max_layers) message.set_max_layers(group.max_layers);
  for (size_t ue = 0; ue < group.num_ues; ++ue) Write(group.ues[ue], *message.add_ues());
}

void Write(const la_plan& plan, v1::PlanSlotRequest& message) {
  Write(plan.allocation, *message.mutable_allocation());
  if (plan.max_layers) message.set_max_layers(plan.max_layers);
  if (plan.max_grants) message.set_max_grants(plan.max_grants);
  if (plan.has_max_nonlinear_prbs) message.set_max_nonlinear_prbs(plan.max_nonlinear_prbs);
  for (size_t place = 0; place < plan.num_ues; ++place) {
    v1::WeightedUe& weighted = *message.add_ues();
    Write(plan.ues[place].ue, *weighted.mutable_ue());
    weighted.set_weight(plan.ues[place].weight);
  }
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
  message.set_decision_id(told.decision_id);
  message.set_outcome(static_cast<v1::Feedback::Outcome>(told.outcome));
  message.set_harq_round(told.harq_round);
  if (told.has_used_mcs) message.set_used_mcs(told.used_mcs);
  if (told.used_allocation.num_prbs) Write(told.used_allocation, *message.mutable_used_allocation());
  message.set_tbs_bits(told.tbs_bits);
  if (told.decision_id != 0) return true;
  message.set_mcs_table(told.mcs_table);
  if (told.num_layers) message.set_num_layers(told.num_layers);
  if (told.power_headroom_prbs) {
    message.mutable_power_headroom()->set_db(told.power_headroom_db);
    message.mutable_power_headroom()->set_num_prbs(told.power_headroom_prbs);
  }
  message.mutable_partner_ue_ids()->Add(told.partner_ue_ids, told.partner_ue_ids + told.num_partners);
  if (told.outcome == LA_NO_OUTCOME) return message.has_sinr_db();
  return told.used_allocation.num_prbs > 0 || (told.outcome != LA_DTX && (message.has_sinr_db() || told.has_used_mcs));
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
  const v1::PlanSlotResponse& plan = message.plan();
  answer.num_planned = std::min(plan.groups_size(), LA_MAX_GROUPS);
  for (size_t group = 0; group < answer.num_planned; ++group) {
    answer.planned[group].start_prb = plan.groups(group).start_prb();
    Read(plan.groups(group).decision(), answer.planned[group].decision);
  }
  if (!plan.errors().empty() && !answer.error[0]) CopyText("plan." + plan.errors(0).message(), answer.error);
}

}  // namespace linkadapt::client
