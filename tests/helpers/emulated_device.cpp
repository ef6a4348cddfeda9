// The backend of the device "emu". emulated_device.py describes, builds and loads it.

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/SparseCsrTensorImpl.h>
#include <ATen/SparseTensorImpl.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/ForeachUtils.h>
#include <c10/core/CPUAllocator.h>
#include <torch/library.h>
using namespace c10;
using at::Tensor;
static const Device EMU(kPrivateUse1, 0), HOST(kCPU);
static void (*report)(const char* kind, const char* op, int times);
static at::Generator* stream;  // The device's default generator.

struct Memory : Allocator {
  DataPtr allocate(size_t n) override {
    auto data = GetCPUAllocator()->allocate(n);
    data.unsafe_set_device(EMU);
    return data;
  }
  void copy_data(void* to, const void* from, size_t n) const override { memcpy(to, from, n); }
} memory;
struct Guard : impl::DeviceGuardImplInterface {
  DeviceType type() const override { return kPrivateUse1; }
  Device exchangeDevice(Device) const override { return EMU; }
  Device getDevice() const override { return EMU; }
  void setDevice(Device) const override {}
  void uncheckedSetDevice(Device) const noexcept override {}
  Stream getStream(Device) const override { return Stream(Stream::DEFAULT, EMU); }
  Stream getDefaultStream(Device d) const override { return getStream(d); }
  Stream exchangeStream(Stream s) const override { return s; }
  DeviceIndex deviceCount() const noexcept override { return 1; }
  void record(void**, const Stream&, DeviceIndex, EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  void synchronizeDevice(DeviceIndex) const override {}
};
C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);
struct Random : at::CPUGeneratorImpl {
  Random() { device_ = EMU; }
  void label(Device d) { device_ = d; }
};
struct Hooks : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  at::Generator getNewGenerator(DeviceIndex) const override { return at::make_generator<Random>(); }
};
struct Open : TensorImpl { using TensorImpl::device_opt_; };

static void label(const Storage& s, Device d) {
  s.unsafeGetStorageImpl()->_mutable_data_ptr_no_checks().unsafe_set_device(d);
  s.unsafeGetStorageImpl()->set_allocator(d == EMU ? &memory : GetCPUAllocator());
}
static void label(const Tensor& t, Device d) {
  auto* impl = t.unsafeGetTensorImpl();
  impl->_change_backend_component_keys(d);
  impl->*(&Open::device_opt_) = d;
  if (impl->has_storage()) label(impl->unsafe_storage(), d);
  if (auto* s = dynamic_cast<at::SparseTensorImpl*>(impl))
    for (auto& part : {s->indices(), s->values()}) label(part, d);
  if (auto* s = dynamic_cast<at::SparseCsrTensorImpl*>(impl))
    for (auto& part : {s->compressed_indices(), s->plain_indices(), s->values()}) label(part, d);
}
static std::vector<Tensor> tensors(const IValue& v) {
  std::vector<Tensor> found;
  if (v.isTensor() && v.toTensor().defined()) found.push_back(v.toTensor());
  if (v.isList())
    for (auto& item : v.toListRef())
      for (auto& t : tensors(item)) found.push_back(t);
  return found;
}
static void swap_streams() {
  auto host = at::detail::getDefaultCPUGenerator();
  auto *a = host.get<at::CPUGeneratorImpl>(), *b = stream->get<at::CPUGeneratorImpl>();
  auto engine = a->engine();
  a->set_engine(b->engine()), b->set_engine(engine);
  for (auto* g : {a, b}) g->set_next_float_normal_sample({}), g->set_next_double_normal_sample({});
}

static void kernel(const OperatorHandle& op, DispatchKeySet keys, Stack* stack) {
  const auto& schema = op.schema();
  const auto name = schema.name().substr(6);
  const size_t base = stack->size() - schema.arguments().size();
  std::vector<Tensor> mine, hosts;
  std::vector<Storage> storages;
  std::vector<std::vector<Tensor>> lists;
  std::optional<at::Generator> generator;
  const char* kind = "launch";
  bool to_host = false;
  // CUDA makes x[mask] = number a masked_fill, which does not wait.
  const bool fills = name == "_index_put_impl_" && (*stack)[base + 2].toTensor().dim() == 0;
  for (size_t i = 0; i < schema.arguments().size(); i++) {
    auto& value = (*stack)[base + i];
    const auto& argument = schema.arguments()[i];
    const bool written = argument.alias_info() && argument.alias_info()->isWrite();
    const bool indices = argument.name() == "indices" && value.isList();
    if (value.isDevice()) to_host = value.toDevice().is_cpu(), value = HOST;
    if (value.isStorage()) storages.push_back(value.toStorage());
    if (value.isTensorList()) lists.push_back(tensors(value));
    if (value.isGenerator()) {
      generator = value.toGenerator();
      TORCH_CHECK(generator->device() == EMU, "Expected a 'emu' device type for generator");
    }
    for (auto& t : tensors(value)) {
      (t.is_cpu() ? hosts : mine).push_back(t);
      if (written && value.isList() && !t.is_inference()) t.unsafeGetTensorImpl()->bump_version();
      if (indices && t.scalar_type() == kBool && !t.is_cpu() && !fills) report("read", "mask", 1);
      if (!t.is_cpu()) continue;
      if (name.starts_with("copy_") || name == "_foreach_copy_") kind = written ? "read" : "upload";
      else if (indices) report("upload", name.c_str(), 1);
      else {
        TORCH_CHECK(t.dim() == 0 && !written, "Expected all tensors to be on the same device, "
                    "but found emu:0 and cpu (", name, ", argument ", argument.name(), ")");
        if (!t.unsafeGetTensorImpl()->is_wrapped_number()) report("scalar", name.c_str(), 1);
      }
    }
  }
  int times = 1;  // A foreach op is one launch only where CUDA takes its fast route.
  if (name.starts_with("_foreach") && !lists[0].empty()) {
    std::vector<at::TensorList> views(lists.begin(), lists.end());
    if (!at::native::check_fast_path_restrictions(views)) times = lists[0].size();
  }
  const auto& returns = schema.returns();
  if (returns.size() && returns[0].alias_info() && !returns[0].alias_info()->isWrite()) times = 0;
  if (times) report(kind, name.c_str(), times);
  const bool draws = op.hasTag(at::Tag::nondeterministic_seeded);
  auto label_all = [&](Device d) {
    for (auto& t : mine) label(t, d);
    for (auto& s : storages) label(s, d);
    if (generator) generator->get<Random>()->label(d);
    if (draws) swap_streams();
  };
  label_all(HOST);
  try {
    at::AutoDispatchBelowADInplaceOrView below;
    impl::ExcludeDispatchKeyGuard plain(autocast_dispatch_keyset);
    op.redispatchBoxed(keys.remove_backend(BackendComponent::PrivateUse1Bit) |
                       DispatchKeySet(BackendComponent::CPUBit), stack);
  } catch (...) { label_all(EMU); throw; }
  label_all(EMU);
  for (size_t i = base; i < stack->size() && !to_host; i++)
    for (auto& t : tensors((*stack)[i]))
      if (std::none_of(hosts.begin(), hosts.end(), [&](auto& h) { return h.is_same(t); }))
        label(t, EMU);
}

extern "C" void install(decltype(report) callback) {
  report = callback;
  SetAllocator(kPrivateUse1, &memory);
  at::RegisterPrivateUse1HooksInterface(new Hooks);
  using K = DispatchKey;
  for (auto [host, mine] : {std::pair{K::CPU, K::PrivateUse1}, {K::SparseCPU, K::SparsePrivateUse1},
                            {K::SparseCsrCPU, K::SparseCsrPrivateUse1}}) {
    auto* library = new torch::Library(torch::Library::IMPL, "aten", mine, __FILE__, __LINE__);
    for (auto& name : Dispatcher::singleton().getAllOpNames()) {
      auto op = Dispatcher::singleton().findSchema(name);
      if (!op || !name.name.starts_with("aten::")) continue;
      const bool extra = name.name.starts_with("aten::_foreach") || name.name == "aten::copy_" ||
                         name.name == "aten::convolution" || name.name == "aten::convolution_backward";
      if (op->hasKernelForDispatchKey(host) || (extra && host == K::CPU))
        library->impl(toString(name).c_str(), torch::CppFunction::makeFromBoxedFunction<kernel>());
    }
  }
}
extern "C" void set_stream(GeneratorImpl* g) {
  stream = new at::Generator(intrusive_ptr<GeneratorImpl>::reclaim_copy(g));
}
