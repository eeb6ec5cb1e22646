// For the comparison with Python's lookup. It reads a serialised McsMap from the file that it is
// given, and then lines of "sinr SLOT DB IS_FAILURE PRBS LAYERS" or "lookup SLOT PRBS LAYERS BYTES RES".
// Lines of "round MCS DB PRBS LAYERS RES" make the next lookup one for a retransmission.

#include <fstream>
#include <iostream>
#include <vector>

#include "../src/messages.h"

int main(int, char** arguments) {
  using namespace linkadapt;
  static client::Map map;
  static client::HeldMap held;
  v1::McsMap message;
  std::ifstream file(arguments[1], std::ios::binary);
  if (!message.ParseFromIstream(&file) || !client::Read(message, map)) return 1;
  held.Assign(map);
  std::vector<la_transmission> earlier;
  for (std::string kind; std::cin >> kind;) {
    if (kind == "sinr") {
      client::Measurement measured{};
      std::cin >> measured.slot >> measured.sinr_db >> measured.is_failure >> measured.num_prbs >> measured.num_layers;
      held.TakeIn(measured);
      continue;
    }
    if (kind == "round") {
      la_transmission& sent = earlier.emplace_back();
      std::cin >> sent.mcs_index >> sent.effective_sinr_db >> sent.allocation.num_prbs >> sent.num_layers >>
          sent.reserved_res;
      continue;
    }
    la_query query{};
    la_mcs mcs{};
    std::cin >> query.slot >> query.num_prbs >> query.num_layers >> query.buffer_bytes >> query.reserved_res;
    query.earlier = earlier.data();
    query.num_earlier = earlier.size();
    if (earlier.empty() ? held.Lookup(query, mcs) : held.Resend(query, mcs)) {
      std::cout << mcs.mcs_index << ' ' << mcs.num_prbs << ' ' << mcs.num_layers << ' '
                << (mcs.has_tpmi ? int(mcs.tpmi) : -1) << ' ' << mcs.predicted_bler;
    }
    std::cout << '\n';
    earlier.clear();
  }
}
