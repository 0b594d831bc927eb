"""A kernel as machine code for a processor, or as PTX for an NVIDIA GPU."""

import functools
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from .lowering.kernel import Kernel

# It is imported when it is first needed, so that a broken copy only costs speed.
if TYPE_CHECKING:
    import jax
    import llvmlite.binding

PTX_ENTRY = "paths"
_QUICKLY_BEYOND = 12_000
"""With more operations, LLVM's full effort takes over twice as long, and gains a twentieth."""
_OLDEST_CARD = "sm_60"
"""The driver translates PTX for any later one."""


class Processor(NamedTuple):
    """As LLVM names it."""

    triple: str
    name: str
    features: str

    @property
    def lanes(self) -> int:
        """The float32 numbers in a register, as random numbers are made in that precision."""
        return 16 if "+avx512f" in self.features else 8


@functools.cache
def llvm() -> ModuleType:
    import llvmlite.binding as binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


@functools.cache
def host() -> Processor:
    try:
        features = llvm().get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Processor(llvm().get_process_triple(), llvm().get_host_cpu_name(), features)


def takes_ptx(device: "jax.Device") -> bool:  # pyright: ignore[reportInvalidTypeForm]
    return "cuda" in device.client.platform_version.lower()


def machine(processor: Processor, effort: int = 2) -> "llvmlite.binding.TargetMachine":
    target = llvm().Target.from_triple(processor.triple)
    # Code that is loaded into this process may lie anywhere in memory.
    in_memory = {"codemodel": "jitdefault", "jit": True} if "nvptx" not in processor.triple else {}
    return target.create_target_machine(processor.name, processor.features, opt=effort, **in_memory)


def _module(text: str, target: "llvmlite.binding.TargetMachine") -> "llvmlite.binding.ModuleRef":
    """The code is already hoisted and shared, so only variables need to become registers."""
    module = llvm().parse_assembly(text)
    module.triple = target.triple
    module.data_layout = str(target.target_data)
    module.verify()
    passes = llvm().create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    passes.add_always_inliner_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm().create_pass_builder(target, llvm().create_pipeline_tuning_options()))
    return module


def cpu_text(kernel: Kernel, name: str) -> str:
    """It defines `name`, a handler for XLA's typed FFI, which calls `name_on(buffers)`."""
    return kernel.text + _runner(kernel, name) + _handler(kernel, name)


def object_code(kernel: Kernel, name: str, processor: Processor) -> bytes:
    target = machine(processor, effort=1 if kernel.operations > _QUICKLY_BEYOND else 2)
    return target.emit_object(_module(cpu_text(kernel, name), target))


def ptx(kernel: Kernel) -> str:
    """With one worker in each thread. Threads beyond the last do nothing."""
    pointers = ", ".join(f"ptr %buffer{place}" for place in range(kernel.pointers))
    entry = f"""
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
define ptx_kernel void @{PTX_ENTRY}({pointers}) {{
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %width = call i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
  %group = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %before = mul i32 %group, %width
  %short = add i32 %before, %thread
  %number = zext i32 %short to i64
  %all = load i64, ptr %buffer{len(kernel.arguments)}, align 4
  %wanted = icmp ult i64 %number, %all
  br i1 %wanted, label %run, label %done
run:
  call void @work({pointers}, i64 %number)
  br label %done
done:
  ret void
}}"""
    target = machine(Processor("nvptx64-nvidia-cuda", _OLDEST_CARD, ""))
    text = target.emit_assembly(_module(kernel.text + entry, target))
    # A read is volatile only so that LLVM leaves it in place. Its table never changes, so the card
    # may answer it from its fastest cache.
    return text.replace("ld.volatile.global", "ld.global.nc")


def _runner(kernel: Kernel, name: str) -> str:
    """Takes an array of the buffers' addresses, and runs the workers in turn."""
    loads = "\n".join(
        f"  %at{place} = getelementptr ptr, ptr %buffers, i64 {place}\n"
        f"  %buffer{place} = load ptr, ptr %at{place}"
        for place in range(kernel.pointers)
    )
    pointers = ", ".join(f"ptr %buffer{place}" for place in range(kernel.pointers))
    # LLVM would otherwise use half of each register on some processors.
    wide = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
    return f"""
define void @{name}_on(ptr %buffers) noinline nounwind {wide} {{
start:
{loads}
  %all = load i64, ptr %buffer{len(kernel.arguments)}, align 4
  br label %loop
loop:
  %number = phi i64 [0, %start], [%next, %loop]
  call void @work({pointers}, i64 %number)
  %next = add i64 %number, 1
  %more = icmp ult i64 %next, %all
  br i1 %more, label %loop, label %done
done:
  ret void
}}"""


def _handler(kernel: Kernel, name: str) -> str:
    """The layouts are those of jaxlib's `c_api.h`, in version 0.1 of the FFI.

    XLA first calls a handler with an extension, to ask for that version and for its traits.
    """
    arguments = len(kernel.arguments) + 1

    def address(place: int) -> str:
        owner, index = ("arguments", place) if place < arguments else ("results", place - arguments)
        return (
            f"  %entry{place} = getelementptr ptr, ptr %{owner}, i64 {index}\n"
            f"  %buffer{place} = load ptr, ptr %entry{place}\n"
            f"  %field{place} = getelementptr %Buffer, ptr %buffer{place}, i32 0, i32 3\n"
            f"  %data{place} = load ptr, ptr %field{place}\n"
            f"  %to{place} = getelementptr ptr, ptr %buffers, i64 {place}\n"
            f"  store ptr %data{place}, ptr %to{place}"
        )

    addresses = "\n".join(map(address, range(kernel.pointers)))
    return f"""
%List = type {{i64, ptr, i64, ptr, ptr}}
%Call = type {{i64, ptr, ptr, ptr, i32, %List, %List}}
%Buffer = type {{i64, ptr, i32, ptr, i64, ptr}}
%Extension = type {{i64, i32, ptr, ptr}}
%Metadata = type {{i64, {{i64, ptr, i32, i32}}, i32}}
define ptr @{name}(ptr %call) nounwind {{
  %buffers = alloca ptr, i64 {kernel.pointers}
  %extension.at = getelementptr %Call, ptr %call, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %run, label %extended
extended:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %asked = icmp eq i32 %kind, 1
  br i1 %asked, label %describe, label %run
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %major = getelementptr %Metadata, ptr %metadata, i32 0, i32 1, i32 2
  store i32 0, ptr %major
  %minor = getelementptr %Metadata, ptr %metadata, i32 0, i32 1, i32 3
  store i32 1, ptr %minor
  %traits = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits
  ret ptr null
run:
  %arguments.at = getelementptr %Call, ptr %call, i32 0, i32 5, i32 4
  %arguments = load ptr, ptr %arguments.at
  %results.at = getelementptr %Call, ptr %call, i32 0, i32 6, i32 4
  %results = load ptr, ptr %results.at
{addresses}
  call void @{name}_on(ptr %buffers)
  ret ptr null
}}"""
