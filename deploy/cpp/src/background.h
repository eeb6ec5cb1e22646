// The I/O side. One thread sends the submitted slots, and another keeps a stream open to a replica.
#pragma once

#include <condition_variable>
#include <string>
#include <vector>

#include "stream.h"
#include "unsent.h"

namespace linkadapt::client {

class Background {
 public:
  Background(const la_config& config, Mailbox& mailbox);
  ~Background();

 private:
  struct Replica {
    size_t place;  // among the addresses
    std::unique_ptr<Stub> stub;
  };

  void SendSlots();
  void Send(const Submitted& slot, Stream& stream);

  void KeepConnected();
  std::optional<Replica> Connect(size_t place, std::optional<size_t> except);
  std::optional<Replica> Serve(Replica& replica);
  bool CopyCell(Stub& from, Stub& to);
  void Use(std::shared_ptr<Stream> stream);
  bool Pause(Clock::duration duration);

  const std::vector<std::string> addresses_;
  const std::shared_ptr<grpc::ChannelCredentials> credentials_;
  const uint64_t cell_id_;
  const size_t max_in_flight_;
  const std::chrono::milliseconds patience_;
  Mailbox& mailbox_;
  Unsent unsent_;  // the sending thread's
  Rounds rounds_;
  uint64_t num_streams_ = 0;  // the other thread's

  std::mutex mutex_;  // of the next three
  std::shared_ptr<Stream> stream_;
  bool is_stream_new_ = false;
  bool is_closing_ = false;
  std::condition_variable closing_;

  std::thread sender_, keeper_;
};

}  // namespace linkadapt::client
