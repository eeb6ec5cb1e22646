// For the comparison with Python's lookup. It reads a serialised McsMap from the file that it is
// given, and then lines of "sinr SLOT DB IS_FAILURE PRBS LAYERS" or "lookup SLOT PRBS LAYERS BYTES RES".

#include <fstream>
#include <iostream>

#include "../src/messages.h"

int main(int, char** arguments) {
  using namespace linkadapt;
  static client::Map map;
  static client::HeldMap held;
  v1::McsMap message;
  std::ifstream file(arguments[1], std::ios::binary);
  if (!message.ParseFromIstream(&file) || !client::Read(message, map)) return 1;
  held.Assign(map);
  for (std::string kind; std::cin >> kind;) {
    if (kind == "sinr") {
      client::Measurement measured{};
      std::cin >> measured.slot >> measured.sinr_db >> measured.is_failure >> measured.num_prbs >> measured.num_layers;
      held.TakeIn(measured);
      continue;
    }
    la_query query{};
    la_mcs mcs{};
    std::cin >> query.slot >> query.num_prbs >> query.num_layers >> query.buffer_bytes >> query.reserved_res;
    if (held.Lookup(query, mcs)) {
      std::cout << mcs.mcs_index << ' ' << mcs.num_prbs << ' ' << mcs.num_layers << ' '
                << (mcs.has_tpmi ? int(mcs.tpmi) : -1) << ' ' << mcs.predicted_bler;
    }
    std::cout << '\n';
  }
}
