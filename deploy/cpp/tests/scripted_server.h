// A replica on a Unix socket that grants or maps each UE the MCS of its id, and does as a test says.
#pragma once

#include <grpcpp/grpcpp.h>
#include <unistd.h>

#include <atomic>
#include <cmath>
#include <mutex>
#include <thread>

#include "linkadapt/v1/link_adaptation.grpc.pb.h"

namespace v1 = linkadapt::v1;

class ScriptedServer : public v1::LinkAdaptationService::Service {
 public:
  static constexpr uint32_t kRefusedUe = 99;
  static constexpr uint64_t kMapLifeSlots = 100000;

  ScriptedServer() {
    static int count = 0;
    address = "unix-abstract:linkadapt-test-" + std::to_string(getpid()) + "-" + std::to_string(++count);
    grpc::ServerBuilder builder;
    builder.AddListeningPort(address, grpc::InsecureServerCredentials());
    server_ = builder.RegisterService(this).BuildAndStart();
  }
  ~ScriptedServer() override { Stop(); }

  void Stop() { server_->Shutdown(std::chrono::system_clock::now()); }

  std::vector<v1::SlotRequest> requests() {
    const std::lock_guard lock(mutex_);
    return requests_;
  }

  std::string address;
  std::atomic<bool> is_held{false};  // it answers nothing for now
  std::atomic<bool> is_draining{false};
  std::atomic<uint64_t> cell_that_was_set{0};

 private:
  grpc::Status StreamSlots(grpc::ServerContext* context,
                           grpc::ServerReaderWriter<v1::SlotResponse, v1::SlotRequest>* stream) override {
    for (v1::SlotRequest request; stream->Read(&request);) {
      {
        const std::lock_guard lock(mutex_);
        requests_.push_back(request);
      }
      while (is_held && !context->IsCancelled()) std::this_thread::sleep_for(std::chrono::milliseconds(1));
      stream->Write(Answer(request));
    }
    return grpc::Status::OK;
  }

  v1::SlotResponse Answer(const v1::SlotRequest& request) const {
    v1::SlotResponse response;
    response.set_slot(request.slot());
    response.set_draining(is_draining);
    response.set_applied(request.feedback_size());
    for (const v1::Follow& follow : request.follow())
      *response.add_maps() = MapOf(follow.ues(0).ue_id(), request.slot());
    for (const v1::SelectMcsRequest& group : request.groups()) {
      v1::GroupResult& result = *response.add_results();
      if (group.ues(0).ue_id() == kRefusedUe) {
        result.mutable_error()->set_message("ues[0]: is refused");
        continue;
      }
      v1::SelectMcsResponse& decision = *result.mutable_decision();
      decision.set_decision_id(1000 + request.slot());
      decision.set_detector("lmmse");
      decision.set_num_prbs(group.min_prbs() ? group.min_prbs() : group.allocation().num_prbs());
      for (const v1::Ue& ue : group.ues()) {
        v1::Grant& grant = *decision.add_grants();
        grant.set_ue_id(ue.ue_id());
        grant.set_mcs_index(ue.ue_id());
        grant.set_num_layers(1);
      }
    }
    if (request.has_plan()) Plan(request, *response.mutable_plan());
    return response;
  }

  // Each UE is alone on 10 PRBs, the last one lowest.
  static void Plan(const v1::SlotRequest& request, v1::PlanSlotResponse& plan) {
    for (auto weighted = request.plan().ues().rbegin(); weighted != request.plan().ues().rend(); ++weighted) {
      if (weighted->ue().ue_id() == kRefusedUe) {
        plan.add_errors()->set_message("ues[0].ue: is refused");
        continue;
      }
      v1::PlannedGroup& group = *plan.add_groups();
      group.set_start_prb(10 * plan.groups_size());
      group.mutable_decision()->set_decision_id(2000 + plan.groups_size());
      group.mutable_decision()->set_num_prbs(10);
      v1::Grant& grant = *group.mutable_decision()->add_grants();
      grant.set_ue_id(weighted->ue().ue_id());
      grant.set_mcs_index(weighted->ue().ue_id());
      grant.set_num_layers(1);
    }
  }

  // MCS m needs m dB, and the UE has as many as its id says. Its SINR moves as a random walk.
  static v1::McsMap MapOf(uint32_t ue_id, uint64_t slot) {
    v1::McsMap map;
    map.set_ue_id(ue_id);
    map.set_slot(slot);
    map.set_expiry_slot(slot + kMapLifeSlots);
    map.set_level_slot(slot);
    map.set_takes_sinr(true);
    map.set_num_prbs(50);
    map.set_data_res_per_prb(156);
    v1::McsMapEntry& entry = *map.add_entries();
    entry.set_num_layers(1);
    entry.set_best_num_layers(1);
    entry.set_num_prbs(50);
    entry.set_sinr_db(ue_id + 0.5);
    entry.set_reported_sinr_db(ue_id);
    entry.set_std_db(1);
    for (uint32_t mcs = 0; mcs < 28; ++mcs) {
      map.mutable_steps()->add_mcs_indices(mcs);
      map.mutable_steps()->add_modulation_orders(2);
      map.mutable_steps()->add_code_rates(0.03 * (mcs + 1));
      for (int share = 0; share < 8; ++share) map.mutable_steps()->add_thresholds_db(mcs + share);
    }
    for (int age = 1; age <= 16; ++age) {  // as of a random walk
      map.add_ages_slots(age);
      map.add_forecast_db(0);
      map.add_forecast_std_db(std::sqrt(age));
    }
    map.add_place_db(0);
    map.add_place_sinr_db(0);
    return map;
  }

  grpc::Status GetCellState(grpc::ServerContext*, const v1::GetCellStateRequest* request,
                            v1::CellState* state) override {
    state->set_cell_id(request->cell_id());
    return grpc::Status::OK;
  }

  grpc::Status SetCellState(grpc::ServerContext*, const v1::CellState* state, v1::SetCellStateResponse*) override {
    cell_that_was_set = state->cell_id();
    return grpc::Status::OK;
  }

  std::unique_ptr<grpc::Server> server_;
  std::mutex mutex_;
  std::vector<v1::SlotRequest> requests_;
};
