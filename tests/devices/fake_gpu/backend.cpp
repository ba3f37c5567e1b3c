// Two make-believe GPUs in torch's PrivateUse1 slot. Their values are real and lie in host memory. Each operator runs
// the CPU's kernel, after CUDA's check: its tensors must be on one device, but for CPU scalars and CPU indices.
#include <ATen/EmptyTensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/DeviceGuard.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <cstring>

using namespace at;

constexpr auto FAKE = c10::DeviceType::PrivateUse1;
constexpr c10::DeviceIndex COUNT = 2;
constexpr size_t ALIGNMENT = 64;
static const c10::DispatchKeySet KEYS(c10::DispatchKey::PrivateUse1);
static thread_local c10::DeviceIndex current = 0;

struct Memory : c10::Allocator {
    DataPtr allocate(size_t bytes) override {
        void *block = bytes ? aligned_alloc(ALIGNMENT, (bytes + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT) : nullptr;
        return {block, block, &free, Device(FAKE, current)};
    }
    DeleterFnPtr raw_deleter() const override { return &free; }
    void copy_data(void *to, const void *from, size_t bytes) const override { memcpy(to, from, bytes); }
};
static Memory memory;
REGISTER_ALLOCATOR(FAKE, &memory);

// Each device has one stream, on which all work is done at once.
struct Guard : c10::impl::DeviceGuardImplInterface {
    c10::DeviceType type() const override { return FAKE; }
    c10::DeviceIndex deviceCount() const noexcept override { return COUNT; }
    Device getDevice() const override { return Device(FAKE, current); }
    void setDevice(Device device) const override { uncheckedSetDevice(device); }
    void uncheckedSetDevice(Device device) const noexcept override {
        if (device.index() >= 0) current = device.index();
    }
    Device exchangeDevice(Device device) const override {
        const Device before = getDevice();
        setDevice(device);
        return before;
    }
    Stream getStream(Device device) const override { return Stream(Stream::DEFAULT, device); }
    Stream getDefaultStream(Device device) const override { return getStream(device); }
    Stream getNewStream(Device device, int) const override { return getStream(device); }
    Stream exchangeStream(Stream stream) const override { return stream; }
    void record(void **, const Stream &, const c10::DeviceIndex, const c10::EventFlag) const override {}
    void block(void *, const Stream &) const override {}
    bool queryEvent(void *) const override { return true; }
    bool queryStream(const Stream &) const override { return true; }
    void synchronizeStream(const Stream &) const override {}
    void synchronizeDevice(const c10::DeviceIndex) const override {}
};
C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);

struct Hooks : PrivateUse1HooksInterface {
    bool isBuilt() const override { return true; }
    bool isAvailable() const override { return true; }
    bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
    bool isPinnedPtr(const void *) const override { return false; }
    Allocator *getPinnedMemoryAllocator() const override { return c10::GetAllocator(kCPU); }
};
static const bool is_hooked = (RegisterPrivateUse1HooksInterface(new Hooks), true);

// The same memory, seen as a CPU tensor.
static Tensor host(const Tensor &tensor) {
    if (!tensor.defined() || tensor.is_cpu()) return tensor;
    const auto keep_alive = [tensor](void *) {};
    return from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), keep_alive, tensor.options().device(kCPU), Device(kCPU));
}

static Tensor new_empty(IntArrayRef size, std::optional<ScalarType> type, std::optional<Layout>, std::optional<Device> device,
                        std::optional<bool>, std::optional<MemoryFormat> format) {
    c10::OptionalDeviceGuard guard(device);
    return at::detail::empty_generic(size, &memory, KEYS, c10::dtype_or_default(type), format);
}

static Tensor new_strided(IntArrayRef size, IntArrayRef stride, std::optional<ScalarType> type, std::optional<Layout>,
                          std::optional<Device> device, std::optional<bool>) {
    c10::OptionalDeviceGuard guard(device);
    return at::detail::empty_strided_generic(size, stride, &memory, KEYS, c10::dtype_or_default(type));
}

static const Tensor &resize(const Tensor &tensor, IntArrayRef size, std::optional<MemoryFormat>) {
    if (tensor.sizes() == size) return tensor;
    c10::DeviceGuard guard(tensor.device());
    tensor.unsafeGetTensorImpl()->set_sizes_contiguous(size);
    const size_t needed = (tensor.numel() + tensor.storage_offset()) * tensor.itemsize(), had = tensor.storage().nbytes();
    if (needed > had) {
        DataPtr larger = memory.allocate(needed);
        if (had) memcpy(larger.get(), tensor.storage().data(), had);
        tensor.storage().set_data_ptr_noswap(std::move(larger));
        tensor.storage().set_nbytes(needed);
    }
    return tensor;
}

static Tensor copy_from(const Tensor &from, const Tensor &to, bool) {
    host(to).copy_(host(from));
    return to;
}

static Tensor resize_and_copy_from(const Tensor &from, const Tensor &to) {
    to.resize_(from.sizes());
    return copy_from(from, to, false);
}

static Tensor &set_storage(Tensor &tensor, Storage storage, int64_t offset, IntArrayRef size, IntArrayRef stride) {
    auto *inner = tensor.unsafeGetTensorImpl();
    inner->set_storage_keep_dtype(std::move(storage));
    if (stride.data() && stride.size() == size.size()) {
        inner->set_sizes_and_strides(size, stride);
    } else {
        inner->set_sizes_contiguous(size);
    }
    inner->set_storage_offset(offset);
    return tensor;
}

static Scalar only_value(const Tensor &tensor) { return host(tensor).item(); }

static void checked_fallback(const c10::OperatorHandle &op, torch::jit::Stack *stack) {
    std::optional<Device> seen;
    const auto check = [&](const Tensor &tensor) {
        if (!tensor.defined() || (tensor.is_cpu() && tensor.dim() == 0)) return;
        TORCH_CHECK(!seen || *seen == tensor.device(), "Expected all tensors to be on the same device, but found ", *seen,
                    " and ", tensor.device(), " in ", op.schema().name());
        seen = tensor.device();
    };
    const auto arguments = torch::jit::last(*stack, op.schema().arguments().size());
    for (const auto &argument : arguments) {
        if (argument.isTensor()) {
            check(argument.toTensor());
        } else if (argument.isTensorList()) {
            for (const Tensor &tensor : argument.toTensorVector()) check(tensor);
        } else if (argument.isOptionalTensorList() && arguments[0].isTensor()) {
            TORCH_CHECK(!arguments[0].toTensor().is_cpu(), "indices should be either on cpu or on the same device as the indexed tensor");
        }
    }
    native::cpu_fallback(op, stack, true);
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, m) {
    m.impl("empty.memory_format", new_empty);
    m.impl("empty_strided", new_strided);
    m.impl("resize_", resize);
    m.impl("_copy_from", copy_from);
    m.impl("_copy_from_and_resize", resize_and_copy_from);
    m.impl("_local_scalar_dense", only_value);
    m.impl("as_strided", native::as_strided_tensorimpl);
    m.impl("view", native::view);
    m.impl("unfold", native::unfold);
    m.impl("_reshape_alias", native::_reshape_alias);
    m.impl("set_.source_Tensor", native::set_tensor_);
    m.impl("set_.source_Storage", static_cast<Tensor &(*)(Tensor &, Storage)>(native::set_));
    m.impl("set_.source_Storage_storage_offset", set_storage);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, m) { m.fallback(torch::CppFunction::makeFromBoxedFunction<&checked_fallback>()); }

TORCH_LIBRARY(xgpu, m) {
    m.def("host", host);
    m.def("set_device", [](int64_t index) { current = index; });
    m.def("current_device", []() -> int64_t { return current; });
}
