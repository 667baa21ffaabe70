// Lets XLA's CPU backend call our handler for GPUs. The CPU has no stream to give it, so this lends
// it one of the stand-in's. XLA's own operations around our kernels then run on the CPU.
#include <cuda.h>

#include "xla/ffi/api/c_api.h"

extern "C" {

XLA_FFI_Handler* handler_for_gpus;

static XLA_FFI_Error* get_stream(XLA_FFI_Stream_Get_Args* arguments) {
  static const CUstream stream = [] {
    CUcontext context;
    CUstream made;
    cuDevicePrimaryCtxRetain(&context, 0), cuCtxPushCurrent(context);
    cuStreamCreate(&made, 0), cuCtxPopCurrent(&context);
    return made;
  }();
  arguments->stream = stream;
  return nullptr;
}

XLA_FFI_Error* handler_on_cpu(XLA_FFI_CallFrame* given) {
  // An older XLA asks for the handler's metadata without passing its interface.
  if (!given->api) return handler_for_gpus(given);
  XLA_FFI_Api api = *given->api;
  XLA_FFI_CallFrame frame = *given;
  api.XLA_FFI_Stream_Get = get_stream, frame.api = &api;
  return handler_for_gpus(&frame);
}
}
