// One StreamSlots call, with a thread that passes its answers to the real-time side.
#pragma once

#include <grpcpp/grpcpp.h>

#include <deque>
#include <mutex>
#include <optional>
#include <thread>

#include "linkadapt/v1/link_adaptation.grpc.pb.h"
#include "mailbox.h"
#include "messages.h"
#include "rounds.h"

namespace linkadapt::client {

using Stub = v1::LinkAdaptationService::Stub;

class Stream {
 public:
  // Each of a client's streams has another `number`.
  Stream(Stub& stub, Mailbox& mailbox, Rounds& rounds, uint64_t number)
      : mailbox_(mailbox), rounds_(rounds), number_(number), call_(stub.StreamSlots(&context_)), reader_([this] {
          ReadAnswers();
        }) {}

  ~Stream() {
    End();
    call_->Finish();
  }

  // From one thread. The answer to a slot's last message is the slot's. Any may bring maps.
  void Send(v1::SlotRequest& request, const Submitted& slot, bool is_last) {
    rounds_.SpellOut(request, number_);
    {
      const std::lock_guard lock(mutex_);
      if (has_ended_) return mailbox_.MarkLost(slot.number);
      if (in_flight_.empty()) heard_at_ = Clock::now();
      in_flight_.push_back({slot.number, slot.at, is_last, request.groups(), request.plan()});
    }
    call_->Write(request);
  }

  // Also ends a Send that waits. No answer is passed on after it.
  void End() {
    context_.TryCancel();
    if (reader_.joinable()) reader_.join();
  }

  size_t in_flight() const {
    const std::lock_guard lock(mutex_);
    return in_flight_.size();
  }

  // Whether it has ended, or has owed an answer for this long.
  bool HasFailed(Clock::duration patience) const {
    const std::lock_guard lock(mutex_);
    return has_ended_ || (!in_flight_.empty() && Clock::now() - heard_at_ > patience);
  }

  bool is_draining() const { return is_draining_; }

 private:
  struct Sent {
    uint64_t number;  // these two as in `Submitted`
    Clock::time_point at;
    bool is_last;
    Rounds::Groups groups;
    v1::PlanSlotRequest plan;
  };

  void ReadAnswers() {
    for (v1::SlotResponse response; call_->Read(&response);) {
      const std::lock_guard lock(mutex_);
      if (in_flight_.empty()) break;
      const Sent& sent = in_flight_.front();
      rounds_.Remember(sent.groups, response, number_);
      rounds_.Remember(sent.plan, response.plan(), number_);
      for (const v1::McsMap& map : response.maps()) PassOn(map, sent);
      if (sent.is_last) PassOn(response, sent);
      in_flight_.pop_front();
      heard_at_ = Clock::now();
      is_draining_ = response.draining();
      mailbox_.feedback_applied += response.applied();
      mailbox_.refusals += response.errors_size();
    }
    const std::lock_guard lock(mutex_);
    for (const Sent& sent : in_flight_) mailbox_.MarkLost(sent.number);
    has_ended_ = true;
  }

  void PassOn(const v1::SlotResponse& response, const Sent& sent) {
    Answered* answered = mailbox_.answered.Back();
    if (!answered) {
      ++mailbox_.late_answers;
      return mailbox_.MarkLost(sent.number);
    }
    answered->number = sent.number;
    Read(response, answered->answer);
    answered->answer.round_trip_us = (Clock::now() - sent.at) / std::chrono::microseconds(1);
    mailbox_.answered.Push();
  }

  // With no room, the UE keeps its map until the next one.
  void PassOn(const v1::McsMap& map, const Sent& sent) {
    Mapped* mapped = mailbox_.mapped.Back();
    if (!mapped || !Read(map, mapped->map)) return;
    mapped->number = sent.number;
    mailbox_.mapped.Push();
    ++mailbox_.maps;
  }

  Mailbox& mailbox_;
  Rounds& rounds_;
  const uint64_t number_;
  grpc::ClientContext context_;
  const std::unique_ptr<grpc::ClientReaderWriter<v1::SlotRequest, v1::SlotResponse>> call_;
  mutable std::mutex mutex_;  // of the next two
  std::deque<Sent> in_flight_;
  Clock::time_point heard_at_;
  std::atomic<bool> has_ended_{false}, is_draining_{false};
  std::thread reader_;
};

}  // namespace linkadapt::client
