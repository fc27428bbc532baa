# On Debian: apt-get install g++ make pkg-config libgrpc++-dev libprotobuf-dev protobuf-compiler-grpc
OUT ?= build
PROTO := ../../proto
CXXFLAGS += -std=c++17 -Wall -Wextra -I$(OUT) $(shell pkg-config --cflags grpc++ protobuf)
STUBS := $(OUT)/whittle_edge.pb.cc $(OUT)/whittle_edge.grpc.pb.cc

all: $(OUT)/agent $(OUT)/check_bids

$(STUBS) &: $(PROTO)/whittle_edge.proto
	mkdir -p $(OUT)
	protoc -I$(PROTO) --cpp_out=$(OUT) --grpc_out=$(OUT) \
		--plugin=protoc-gen-grpc=$(shell command -v grpc_cpp_plugin) $<

$(OUT)/agent: agent.cc bids.h $(STUBS)
	$(CXX) $(CXXFLAGS) -o $@ agent.cc $(STUBS) $(shell pkg-config --libs grpc++ protobuf)

$(OUT)/check_bids: check_bids.cc bids.h
	mkdir -p $(OUT)
	$(CXX) $(CXXFLAGS) -o $@ $<
