#include "background.h"

#include <utility>

namespace linkadapt::client {
namespace {

using namespace std::chrono_literals;
constexpr size_t kUsualInFlight = 8;
constexpr auto kUsualPatience = 500ms;
constexpr auto kWatchEvery = 10ms;
constexpr auto kRetryEvery = 100ms;  // while no replica can be reached
constexpr int kMaxMessageBytes = 32 << 20;

std::shared_ptr<grpc::ChannelCredentials> CredentialsOf(const la_config& config) {
  if (!config.tls_ca) return grpc::InsecureChannelCredentials();
  grpc::SslCredentialsOptions options;
  options.pem_root_certs = config.tls_ca;
  options.pem_cert_chain = config.tls_cert ? config.tls_cert : "";
  options.pem_private_key = config.tls_key ? config.tls_key : "";
  return grpc::SslCredentials(options);
}

// gRPC takes its deadlines on the system's clock.
std::chrono::system_clock::time_point After(std::chrono::milliseconds duration) {
  return std::chrono::system_clock::now() + duration;
}

// False as soon as the first try has failed.
bool BecomesReady(grpc::Channel& channel, std::chrono::system_clock::time_point deadline) {
  for (;;) {
    const grpc_connectivity_state state = channel.GetState(/*try_to_connect=*/true);
    if (state == GRPC_CHANNEL_READY) return true;
    if (state == GRPC_CHANNEL_TRANSIENT_FAILURE || !channel.WaitForStateChange(state, deadline)) return false;
  }
}

}  // namespace

Background::Background(const la_config& config, Mailbox& mailbox)
    : addresses_(config.addresses, config.addresses + config.num_addresses),
      credentials_(CredentialsOf(config)),
      cell_id_(config.cell_id),
      max_in_flight_(config.max_in_flight ? config.max_in_flight : kUsualInFlight),
      patience_(config.give_up_ms ? std::chrono::milliseconds(config.give_up_ms) : kUsualPatience),
      mailbox_(mailbox),
      sender_([this] { SendSlots(); }),
      keeper_([this] { KeepConnected(); }) {}

Background::~Background() {
  {
    const std::lock_guard lock(mutex_);
    is_closing_ = true;
  }
  closing_.notify_all();
  sem_post(&mailbox_.doorbell);
  keeper_.join();
  sender_.join();
}

void Background::SendSlots() {
  for (;;) {
    sem_wait(&mailbox_.doorbell);
    std::unique_lock lock(mutex_);
    if (is_closing_) return;
    const std::shared_ptr<Stream> stream = stream_;
    if (std::exchange(is_stream_new_, false)) unsent_.RepeatAll();
    lock.unlock();
    if (const Submitted* slot = mailbox_.submitted.Front()) {
      unsent_.Add(*slot);
      // With no limit, a server that has fallen behind would never again answer in time.
      const bool has_room = stream && stream->in_flight() < max_in_flight_;
      if (!slot->can_wait && has_room) Send(*slot, *stream);
      if (!slot->can_wait && !has_room) mailbox_.MarkLost(slot->number);
      mailbox_.submitted.Pop();
    }
  }
}

void Background::Send(const Submitted& slot, Stream& stream) {
  v1::SlotRequest request;
  request.set_cell_id(cell_id_);
  while (!unsent_.MoveInto(request)) {
    stream.Send(request, slot, /*is_last=*/false);
    request.Clear();
    request.set_cell_id(cell_id_);
  }
  request.set_slot(slot.slot);
  for (const la_group& group : slot.groups.list) Write(group, *request.add_groups());
  if (slot.plan) Write(*slot.plan, *request.mutable_plan());
  stream.Send(request, slot, /*is_last=*/true);
}

void Background::KeepConnected() {
  size_t place = 0;
  std::optional<Replica> replica;
  while (Pause(0ms)) {
    if (!replica) replica = Connect(place, std::nullopt);
    if (!replica) {
      Pause(kRetryEvery);
      continue;
    }
    place = replica->place + 1;
    replica = Serve(*replica);
  }
}

// The first replica from `place` on that can be reached. Each try has a new channel, which looks
// the name up anew: a replica that is replaced keeps its name and not its address.
std::optional<Background::Replica> Background::Connect(size_t place, std::optional<size_t> except) {
  grpc::ChannelArguments arguments;
  arguments.SetMaxReceiveMessageSize(kMaxMessageBytes);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_HTTP2_BDP_PROBE, 0);  // its pings would wake the server between slots
  for (size_t tries = 0; tries < addresses_.size() && Pause(0ms); ++tries) {
    const size_t tried = (place + tries) % addresses_.size();
    if (tried == except) continue;
    grpc::ChannelArguments for_address = arguments;
    // TLS would look for a socket's path among the certificate's names.
    if (addresses_[tried].rfind("unix:", 0) == 0) for_address.SetString(GRPC_ARG_DEFAULT_AUTHORITY, "localhost");
    const auto channel = grpc::CreateCustomChannel(addresses_[tried], credentials_, for_address);
    if (BecomesReady(*channel, After(patience_))) return Replica{tried, v1::LinkAdaptationService::NewStub(channel)};
  }
  return std::nullopt;
}

// Keeps the cell on this replica until that fails or drains. Returns the one that takes over, if it
// is known by then.
std::optional<Background::Replica> Background::Serve(Replica& replica) {
  const auto stream = std::make_shared<Stream>(*replica.stub, mailbox_, rounds_, ++num_streams_);
  mailbox_.replica = replica.place;
  Use(stream);
  std::optional<Replica> next;
  while (!next && Pause(stream->is_draining() ? kRetryEvery : kWatchEvery) && !stream->HasFailed(patience_)) {
    if (stream->is_draining()) next = Connect(replica.place + 1, replica.place);
  }
  Use(nullptr);
  // The state must hold all the feedback that was sent.
  while (next && stream->in_flight() > 0 && !stream->HasFailed(patience_) && Pause(200us)) {
  }
  stream->End();
  if (next && CopyCell(*replica.stub, *next->stub)) {
    ++mailbox_.handovers;
  } else if (Pause(0ms)) {
    ++mailbox_.failovers;
  }
  return next;
}

bool Background::CopyCell(Stub& from, Stub& to) {
  v1::GetCellStateRequest request;
  request.set_cell_id(cell_id_);
  v1::CellState state;
  do {  // A cell of thousands of UEs comes in parts.
    request.set_from_ue_id(state.next_ue_id());
    v1::SetCellStateResponse done;
    grpc::ClientContext get, set;
    get.set_deadline(After(2 * patience_));
    set.set_deadline(After(4 * patience_));
    if (!from.GetCellState(&get, request, &state).ok() || !to.SetCellState(&set, state, &done).ok()) return false;
  } while (state.has_next_ue_id());
  return true;
}

void Background::Use(std::shared_ptr<Stream> stream) {
  const std::lock_guard lock(mutex_);
  is_stream_new_ = stream != nullptr;
  mailbox_.is_connected = is_stream_new_;
  stream_ = std::move(stream);
}

// Returns false, and at once, when the client is closing.
bool Background::Pause(Clock::duration duration) {
  std::unique_lock lock(mutex_);
  return !closing_.wait_for(lock, duration, [this] { return is_closing_; });
}

}  // namespace linkadapt::client
