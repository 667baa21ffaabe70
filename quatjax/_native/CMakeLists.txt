cmake_minimum_required(VERSION 3.18)
project(quatjax LANGUAGES NONE)

# The first slow call tells the user what was missing.
macro(leave_out_kernels missing)
  message(WARNING "No ${missing}: quatjax will run without its native kernels.")
  file(WRITE "${CMAKE_CURRENT_BINARY_DIR}/missing.txt" "${missing}")
  install(FILES "${CMAKE_CURRENT_BINARY_DIR}/missing.txt" DESTINATION quatjax/_native)
  return()
endmacro()

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
# The kernels are written in the vector extension of GCC and Clang.
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  leave_out_kernels("C++ compiler (GCC or Clang)")
endif()

find_package(Python REQUIRED COMPONENTS Interpreter OPTIONAL_COMPONENTS Development.Module)
if(NOT Python_Development.Module_FOUND)
  leave_out_kernels("headers of Python (python3-dev)")
endif()
if(NOT JAXLIB)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
    OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE)
endif()
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import numpy; print(numpy.get_include())"
  OUTPUT_VARIABLE NUMPY_INCLUDE OUTPUT_STRIP_TRAILING_WHITESPACE)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_FLAGS_RELEASE "-O2")
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-ffp-contract=fast -fno-math-errno -fno-strict-aliasing -Wno-psabi)
# For ARM, GCC moves loads so early that the sums no longer fit in the registers.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  add_compile_options(-fno-schedule-insns)
endif()
find_package(Threads REQUIRED)

# The arithmetic of most kernels is written from the mathematics in Python, a part in each process.
get_filename_component(PACKAGE .. ABSOLUTE)
set(GENERATED "${CMAKE_CURRENT_BINARY_DIR}/generated")
foreach(folder _analysis _kernels _libraries _math _modes)
  file(GLOB_RECURSE found CONFIGURE_DEPENDS "${PACKAGE}/${folder}/*.py")
  list(APPEND MATHEMATICS ${found})
endforeach()
# The benchmark of the twins names a module that writes other kernels.
set(GENERATOR quatjax._backends.native.generate CACHE STRING "The module that writes the C++")
function(generate part)
  list(TRANSFORM ARGN PREPEND "${GENERATED}/")
  add_custom_command(
    OUTPUT ${ARGN} DEPENDS ${MATHEMATICS} WORKING_DIRECTORY "${PACKAGE}/.."
    COMMAND "${Python_EXECUTABLE}" -B -m ${GENERATOR} "${GENERATED}" ${part} VERBATIM)
  add_custom_target(${part} DEPENDS ${ARGN})
endfunction()
generate(signatures signatures.h)
generate(float32 programs_float32.cc stages_float32.cc)
generate(float64 programs_float64.cc stages_float64.cc)
set(PROGRAMS "${GENERATED}/programs_float32.cc" "${GENERATED}/programs_float64.cc")
set(STAGES "${GENERATED}/stages_float32.cc" "${GENERATED}/stages_float64.cc")
# The stages are straight lines that have no common or constant parts left. GCC would spend two
# thirds of its time on them looking for some.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  set(QUICK -O1 -fexpensive-optimizations -fno-tree-fre -fno-tree-forwprop -fno-tree-ccp -fno-tree-pta
            -fno-tree-dse -fno-dse -fno-ipa-modref)
  set_source_files_properties(${STAGES} PROPERTIES COMPILE_OPTIONS "${QUICK}")
endif()

include_directories(. "${GENERATED}")

# These are the same for every instruction set.
file(GLOB COMMON CONFIGURE_DEPENDS bindings/*.cc)
add_library(bindings OBJECT ${COMMON} ${PROGRAMS})
add_dependencies(bindings signatures float32 float64)
target_include_directories(bindings SYSTEM PRIVATE "${JAXLIB}/include" "${NUMPY_INCLUDE}"
                           ${Python_INCLUDE_DIRS})
file(GLOB KERNELS CONFIGURE_DEPENDS kernels/*.cc)

# One module for each instruction set, so the linker cannot mix their inline functions.
function(add_variant name)
  add_library(${name} MODULE $<TARGET_OBJECTS:bindings> ${STAGES} ${KERNELS})
  add_dependencies(${name} signatures float32 float64)
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads Python::Module ${CMAKE_DL_LIBS})
  set_target_properties(${name} PROPERTIES PREFIX "kernels_" SUFFIX ".abi3.so")
  install(TARGETS ${name} LIBRARY DESTINATION quatjax/_native)
endfunction()

# The molecular toolbox has a module of its own, which needs no particular instruction set.
set(TOOLBOX "${PACKAGE}/_molecules/_native")
file(GLOB FORMATS CONFIGURE_DEPENDS "${TOOLBOX}/*.cc" "${TOOLBOX}/formats/*.cc")
add_library(formats MODULE ${FORMATS} bindings/pool.cc)
target_include_directories(formats PRIVATE "${TOOLBOX}")
target_link_libraries(formats PRIVATE Threads::Threads Python::Module)
set_target_properties(formats PROPERTIES PREFIX "" SUFFIX ".abi3.so")
install(TARGETS formats LIBRARY DESTINATION quatjax/_molecules/_native)

add_library(cpu MODULE cpu.cc)
target_link_libraries(cpu PRIVATE Python::Module)
set_target_properties(cpu PROPERTIES PREFIX "" SUFFIX ".abi3.so")
install(TARGETS cpu LIBRARY DESTINATION quatjax/_native)

set(VARIANTS portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  list(APPEND VARIANTS avx2 avx512)
endif()
set(FLAGS_OF_avx2 -mavx2 -mfma)
set(FLAGS_OF_avx512 ${FLAGS_OF_avx2} -mavx512f -mavx512dq -mavx512vl -mavx512bw)
option(ONLY_THIS_CPU "Build only the fastest instruction set that this machine runs" OFF)
if(ONLY_THIS_CPU)
  try_run(status is_compiled "${CMAKE_CURRENT_BINARY_DIR}/level" "${CMAKE_CURRENT_SOURCE_DIR}/cpu.cc"
          COMPILE_DEFINITIONS -DPRINTS_THE_LEVEL RUN_OUTPUT_VARIABLE level)
  list(GET VARIANTS ${level} VARIANTS)
endif()
foreach(name ${VARIANTS})
  add_variant(${name} ${FLAGS_OF_${name}})
endforeach()
