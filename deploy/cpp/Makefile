# Needs Debian's g++, pkg-config, libgrpc++-dev, libprotobuf-dev and protobuf-compiler-grpc.
PROTO := ../../proto
STUB := build/linkadapt/v1/link_adaptation
CXXFLAGS := -std=c++17 -O1 -isystem build $(shell pkg-config --cflags grpc++ protobuf)

build/scheduler: scheduler.cc slot_link.h radio.h build/messages.o build/service.o
	$(CXX) $(CXXFLAGS) -Wall -Wextra -Werror -o $@ $< build/messages.o build/service.o \
		$(shell pkg-config --libs grpc++ protobuf)

build/messages.o: $(STUB).pb.cc
	$(CXX) $(CXXFLAGS) -c -o $@ $<

build/service.o: $(STUB).pb.cc
	$(CXX) $(CXXFLAGS) -c -o $@ $(STUB).grpc.pb.cc

$(STUB).pb.cc: $(PROTO)/linkadapt/v1/link_adaptation.proto
	mkdir -p build
	protoc -I $(PROTO) --cpp_out=build --grpc_out=build \
		--plugin=protoc-gen-grpc=$$(command -v grpc_cpp_plugin) $<
