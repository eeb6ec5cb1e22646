# The C client as the target linkadapt::client, its examples and tests, and the example of slot_link.h.
# This folder builds by itself, so it has a copy of the proto file.
# Needs Debian's cmake, g++, pkg-config, libgrpc++-dev, libprotobuf-dev and protobuf-compiler-grpc.
cmake_minimum_required(VERSION 3.21)
project(linkadapt_client VERSION 2.0 LANGUAGES C CXX)
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
pkg_check_modules(GRPC REQUIRED IMPORTED_TARGET grpc++ protobuf)
find_program(PROTOC protoc REQUIRED)
find_program(GRPC_PLUGIN grpc_cpp_plugin REQUIRED)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

set(protos ${PROJECT_SOURCE_DIR}/proto)
set(stub ${PROJECT_BINARY_DIR}/linkadapt/v1/link_adaptation)
add_custom_command(
  OUTPUT ${stub}.pb.cc ${stub}.pb.h ${stub}.grpc.pb.cc ${stub}.grpc.pb.h
  COMMAND ${PROTOC} -I ${protos} --cpp_out=${PROJECT_BINARY_DIR} --grpc_out=${PROJECT_BINARY_DIR}
          --plugin=protoc-gen-grpc=${GRPC_PLUGIN} ${protos}/linkadapt/v1/link_adaptation.proto
  DEPENDS ${protos}/linkadapt/v1/link_adaptation.proto)
add_library(linkadapt_stubs STATIC ${stub}.pb.cc ${stub}.grpc.pb.cc)
target_include_directories(linkadapt_stubs SYSTEM PUBLIC ${PROJECT_BINARY_DIR})
target_link_libraries(linkadapt_stubs PUBLIC PkgConfig::GRPC Threads::Threads)
target_compile_features(linkadapt_stubs PUBLIC cxx_std_17)

if(PROJECT_IS_TOP_LEVEL)
  add_compile_options(-Wall -Wextra -Werror)
endif()
add_library(linkadapt_client SHARED src/linkadapt.cc src/background.cc src/messages.cc)
add_library(linkadapt::client ALIAS linkadapt_client)
set_target_properties(linkadapt_client PROPERTIES
  EXPORT_NAME client SOVERSION ${PROJECT_VERSION_MAJOR} PUBLIC_HEADER include/linkadapt.h)
target_include_directories(linkadapt_client PUBLIC
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_link_libraries(linkadapt_client PRIVATE linkadapt_stubs)
# Symbols are bound at the start, and not at a real-time thread's first call.
target_link_options(linkadapt_client PRIVATE LINKER:-z,now)

set(package ${CMAKE_INSTALL_LIBDIR}/cmake/linkadapt)
set(pkgconfig ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
file(RELATIVE_PATH PREFIX_FROM_PKGCONFIG /${pkgconfig} /)
configure_file(cmake/linkadapt.pc.in linkadapt.pc @ONLY)
write_basic_package_version_file(linkadaptConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(TARGETS linkadapt_client EXPORT linkadapt)
install(EXPORT linkadapt NAMESPACE linkadapt:: FILE linkadaptConfig.cmake DESTINATION ${package})
install(FILES ${PROJECT_BINARY_DIR}/linkadaptConfigVersion.cmake DESTINATION ${package})
install(FILES ${PROJECT_BINARY_DIR}/linkadapt.pc DESTINATION ${pkgconfig})

if(PROJECT_IS_TOP_LEVEL)
  foreach(example candidates loaded_cell)
    add_executable(${example} examples/${example}.c)
    target_link_libraries(${example} linkadapt::client m)
  endforeach()

  add_executable(scheduler scheduler.cc)
  target_link_libraries(scheduler linkadapt_stubs)

  find_package(GTest)
  if(GTest_FOUND)
    enable_testing()
    add_executable(client_test tests/client_test.cc)
    target_link_libraries(client_test linkadapt::client linkadapt_stubs GTest::gtest_main ${CMAKE_DL_LIBS})
    add_test(NAME client_test COMMAND client_test)
    add_executable(look_up tests/look_up.cc)
    target_link_libraries(look_up linkadapt::client linkadapt_stubs)
    # Optimising the tests would only double their build.
    target_compile_options(client_test PRIVATE -O0 -Wno-missing-field-initializers)
  endif()
endif()
