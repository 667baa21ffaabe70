// This part of driver.cc is what only JAX's CUDA plugin asks for. Every event has already passed.

// These define a function by its symbol, whatever arguments cuda.h gives it.
#define SUCCEEDS(name)                   \
  CUresult succeeds_##name() asm(#name); \
  CUresult succeeds_##name() { return CUDA_SUCCESS; }
#define MAKES_HANDLE(name)                  \
  CUresult makes_##name(void**) asm(#name); \
  CUresult makes_##name(void** handle) { return give(handle, new CUfunc_st{}); }

CUresult cuDeviceGetName(char* name, int size, CUdevice device) {
  return snprintf(name, size, "stand-in for sm_%d", devices().at(device).capability), CUDA_SUCCESS;
}

CUresult cuDeviceGetPCIBusId(char* name, int size, CUdevice device) {
  return snprintf(name, size, "0000:%02x:00.0", device), CUDA_SUCCESS;
}

CUresult cuDeviceTotalMem(size_t* bytes, CUdevice) { return give(bytes, 1L << 32); }
CUresult cuMemGetInfo(size_t* free, size_t* total) { return give(free, *total = 1L << 32); }
CUresult cuDeviceCanAccessPeer(int* can, CUdevice, CUdevice) { return give(can, 0); }
CUresult cuGetErrorString(CUresult status, const char** text) { return cuGetErrorName(status, text); }
CUresult cuDevicePrimaryCtxGetState(CUdevice, unsigned* flags, int* active) { return give(flags, *active = 0); }
CUresult cuCtxGetStreamPriorityRange(int* least, int* most) { return give(least, *most = 0); }
CUresult cuStreamCreateWithPriority(CUstream* stream, unsigned flags, int) { return cuStreamCreate(stream, flags); }
CUresult cuStreamIsCapturing(CUstream, CUstreamCaptureStatus* status) { return give(status, 0); }
CUresult cuLaunchHostFunc(CUstream, CUhostFn function, void* data) { return function(data), CUDA_SUCCESS; }
MAKES_HANDLE(cuEventCreate)
SUCCEEDS(cuCtxSynchronize)
SUCCEEDS(cuDevicePrimaryCtxSetFlags_v2)
SUCCEEDS(cuDevicePrimaryCtxRelease_v2)
SUCCEEDS(cuEventRecord)
SUCCEEDS(cuEventQuery)
SUCCEEDS(cuEventSynchronize)
SUCCEEDS(cuEventDestroy_v2)
SUCCEEDS(cuStreamWaitEvent)
SUCCEEDS(cuStreamSynchronize)
SUCCEEDS(cuStreamQuery)
SUCCEEDS(cuStreamDestroy_v2)

CUresult cuMemHostAlloc(void** memory, size_t size, unsigned) { return cuMemAlloc((CUdeviceptr*)memory, size); }
CUresult cuMemFreeHost(void* memory) { return cuMemFree((CUdeviceptr)memory); }
CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void* from, size_t size, CUstream) {
  return memcpy((void*)to, from, size), CUDA_SUCCESS;
}
CUresult cuMemcpyDtoHAsync(void* to, CUdeviceptr from, size_t size, CUstream) {
  return memcpy(to, (void*)from, size), CUDA_SUCCESS;
}
CUresult cuMemcpyDtoDAsync(CUdeviceptr to, CUdeviceptr from, size_t size, CUstream) {
  return memcpy((void*)to, (void*)from, size), CUDA_SUCCESS;
}
CUresult cuMemsetD8Async(CUdeviceptr to, unsigned char value, size_t size, CUstream) {
  return memset((void*)to, value, size), CUDA_SUCCESS;
}

// A range of addresses has its memory from the start, so mapping it does nothing.
constexpr size_t kGranule = 1 << 21;
CUresult cuMemGetAllocationGranularity(size_t* size, const CUmemAllocationProp*, CUmemAllocationGranularity_flags) {
  return give(size, kGranule);
}
CUresult cuMemAddressReserve(CUdeviceptr* address, size_t size, size_t, CUdeviceptr, unsigned long long) {
  const CUresult status = cuMemAlloc(address, size + kGranule);
  return status ? status : give(address, (*address + kGranule - 1) / kGranule * kGranule);
}
MAKES_HANDLE(cuMemCreate)
SUCCEEDS(cuMemMap)
SUCCEEDS(cuMemUnmap)
SUCCEEDS(cuMemSetAccess)
SUCCEEDS(cuMemRelease)
SUCCEEDS(cuMemAddressFree)

// XLA's own kernels load and launch, and compute nothing.
CUresult cuModuleLoadFatBinary(CUmodule* module, const void* image) { return cuModuleLoadData(module, image); }
MAKES_HANDLE(cuModuleLoadDataEx)
SUCCEEDS(cuModuleUnload)
SUCCEEDS(cuFuncSetCacheConfig)
CUresult cuFuncGetAttribute(int* value, CUfunction_attribute, CUfunction) { return give(value, 0); }
CUresult cuLaunchKernelEx(const CUlaunchConfig*, CUfunction, void**, void**) { return launch_foreign(); }

// XLA keeps a small constant, such as a Python number, in the data of its machine code.
CUresult cuModuleGetGlobal(CUdeviceptr* address, size_t* size, CUmodule module, const char* name) {
  const char* image = ((CUfunction)module)->image;
  if (!image || strncmp(image, ELFMAG, SELFMAG)) return CUDA_ERROR_NOT_SUPPORTED;
  const auto* header = (const Elf64_Ehdr*)image;
  const auto* sections = (const Elf64_Shdr*)(image + header->e_shoff);
  for (const Elf64_Shdr* table = sections; table < sections + header->e_shnum; ++table) {
    if (table->sh_type != SHT_SYMTAB) continue;
    const auto* symbols = (const Elf64_Sym*)(image + table->sh_offset);
    for (const Elf64_Sym* symbol = symbols; symbol < symbols + table->sh_size / sizeof *symbol; ++symbol) {
      if (strcmp(name, image + sections[table->sh_link].sh_offset + symbol->st_name)) continue;
      if (const CUresult status = cuMemAlloc(address, *size = symbol->st_size)) return status;
      const Elf64_Shdr& data = sections[symbol->st_shndx];
      if (data.sh_type == SHT_PROGBITS) memcpy((void*)*address, image + data.sh_offset + symbol->st_value, *size);
      return CUDA_SUCCESS;
    }
  }
  return CUDA_ERROR_NOT_FOUND;
}
