// The XLA handler for the CPU, which passes a custom call on as a request.
#include "bindings/request.h"
#include "xla/ffi/api/ffi.h"

namespace quatjax {
namespace {

namespace ffi = xla::ffi;

Buffer buffer_of(const ffi::AnyBuffer& buffer) {
  const ffi::DataType type = buffer.element_type();
  const Element element = type == ffi::F32    ? Element::kFloat32
                          : type == ffi::F64  ? Element::kFloat64
                          : type == ffi::PRED ? Element::kBool
                          : type == ffi::S64  ? Element::kInt64
                          : type == ffi::S32  ? Element::kInt32
                                              : Element::kOther;
  const auto shape = buffer.dimensions();
  return {buffer.untyped_data(), element, int(shape.size()), shape.begin(), nullptr};
}

// Takes the next of the words that `names` holds.
std::string_view next_name(std::string_view& names) {
  const std::string_view name = names.substr(0, names.find(' '));
  names.remove_prefix(std::min(names.size(), name.size() + 1));
  return name;
}

// `operands` and `results` name the buffers, and `options` has a word NAME=NUMBER for each.
ffi::Error run(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets, std::string_view kernel,
               std::string_view operands, std::string_view options, std::string_view results) try {
  Request request(kernel);
  while (!options.empty()) {
    const std::string_view word = next_name(options), name = word.substr(0, word.find('='));
    request.set_option(name, std::stoll(std::string(word.substr(name.size() + 1))));
  }
  for (size_t i = 0; i < args.size(); ++i) {
    auto buffer = args.get<ffi::AnyBuffer>(i);
    if (!buffer.has_value()) return buffer.error();
    request.add_operand(next_name(operands), buffer_of(*buffer));
  }
  for (size_t i = 0; i < rets.size(); ++i) {
    auto buffer = rets.get<ffi::AnyBuffer>(i);
    if (!buffer.has_value()) return buffer.error();
    request.add_result(next_name(results), buffer_of(**buffer));
  }
  Threads threads;
  threads.count = pool.num_threads();
  threads.schedule = [&](auto task) { pool.Schedule(std::move(task)); };
  request.run(std::move(threads));
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "quatjax ran out of memory");
} catch (const std::exception& error) {
  return ffi::Error::InvalidArgument(error.what());
}

}  // namespace
}  // namespace quatjax

XLA_FFI_DEFINE_HANDLER_SYMBOL(quatjax_xla_handler, quatjax::run,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("kernel")
                                  .Attr<std::string_view>("operands")
                                  .Attr<std::string_view>("options")
                                  .Attr<std::string_view>("results"));
