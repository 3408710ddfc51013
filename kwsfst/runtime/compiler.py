"""Numba's compiler, without the work that kernels do not need. It reaches into one release of Numba's internals.

Numba optimises every function that a kernel calls, and makes machine code for it, and then does both again in each
caller. Here a callee stays as LLVM's instructions, and only the whole kernel is optimised. The commonest operations,
arithmetic and indexing by integers, are also typed once and lowered directly. The kernels mean what they did.
"""

import gc
import operator
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import CodeType
from typing import Any

from llvmlite import binding as llvm
from numba import _dynfunc, types
from numba.core import cgutils, compiler, ir, typed_passes, untyped_passes
from numba.core.analysis import compute_cfg_from_blocks, compute_use_defs, must_use_alloca
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typing import Context
from numba.np.arrayobj import load_item, store_item

_ENVIRONMENT = "_ZN08NumbaEnv"
_SCALARS = (types.Number, types.Boolean)
_standard_pipelines = compiler.Compiler.define_pipelines
_signatures: dict[Any, Any] = {}
_implementations: dict[Any, Any] = {}


def _is_element(array: Any, index: Any) -> bool:
    """Whether the index picks one number of an array."""
    parts = list(index) if isinstance(index, types.BaseTuple) else [index]
    is_plain = isinstance(array, types.Array) and isinstance(array.dtype, _SCALARS)
    return is_plain and len(parts) == array.ndim and all(isinstance(part, types.Integer) for part in parts)


class _Typing(Context):
    """Numba tries every known meaning of an operator, each time that it meets one."""

    def resolve_function_type(self, func: Any, args: Any, kws: Any) -> Any:
        meaning = getattr(func, "typing_key", func)
        if meaning in (operator.getitem, operator.setitem):
            is_plain = _is_element(*args[:2])
        else:
            is_operator = getattr(meaning, "__module__", "") == "_operator"
            is_plain = is_operator and all(isinstance(each, _SCALARS) for each in args)
        if kws or not is_plain:
            return super().resolve_function_type(func, args, kws)
        if (key := (func, *args)) not in _signatures:
            _signatures[key] = super().resolve_function_type(func, args, kws)
        return _signatures[key]


@cache
def _remembering(context: Context) -> Context:
    """The same context, with the same state. There is only one, since Numba keeps its own functions by context."""
    twin = context if isinstance(context, _Typing) else _Typing.__new__(_Typing)
    twin.__dict__ = context.__dict__
    return twin


class _Lower(Lower):
    def emit_environment_object(self) -> None:
        """A callee that needs one declares it where it is used."""
        if not self.flags.no_cpython_wrapper:
            super().emit_environment_object()

    def init(self) -> None:
        """Numba stores a variable that several blocks use, and loads all of it at each use. Most need no storing."""
        assigned = defaultdict(list)
        for label, block in self.blocks.items():
            for each in block.find_insts(ir.Assign):
                assigned[each.target.name].append((label, each.value))
        once = {name: places[0] for name, places in assigned.items() if len(places) == 1}
        # The caller holds a reference to each argument.
        self._borrowed = {name for name, (_, value) in once.items() if self._is_argument(name, value)}
        uncounted = self._borrowed | {name for name in assigned if not self._has_references(name)}
        for block in self.blocks.values():
            block.body = [each for each in block.body if not (isinstance(each, ir.Del) and each.value in uncounted)]
        super().init()
        plain = (uncounted & once.keys()) - must_use_alloca(self.blocks)
        dominators = compute_cfg_from_blocks(self.blocks).dominators()
        for label, used in compute_use_defs(self.blocks).usemap.items():
            earlier = {each for each in dominators.get(label, ()) if each < label}
            plain -= {name for name in used & plain if once[name][0] not in earlier}
        self._singly_assigned_vars |= plain

    def _is_argument(self, name: str, value: Any) -> bool:
        kind = self.typeof(name)
        return (
            isinstance(value, ir.Arg)
            and self.typeof(f"arg.{value.name}") == kind
            and not isinstance(kind, types.Omitted)
        )

    def _has_references(self, name: str) -> bool:
        return self.context.enable_nrt and self.context.data_model_manager[self.typeof(name)].contains_nrt_meminfo()

    def lower_assign(self, ty: Any, inst: Any) -> Any:
        if inst.target.name in self._borrowed:
            return self.fnargs[inst.value.index]
        return super().lower_assign(ty, inst)

    def incref(self, typ: Any, val: Any) -> None:
        if not isinstance(typ, _SCALARS):
            super().incref(typ, val)

    def decref(self, typ: Any, val: Any) -> None:
        if not isinstance(typ, _SCALARS):
            super().decref(typ, val)

    def _loaded(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _address(self, array: Any, index: Any) -> Any:
        context, builder = self.context, self.builder
        kind, held, index_kind = self.typeof(array.name), self.loadvar(array.name), self.typeof(index.name)
        parts = [(self.loadvar(index.name), index_kind)]
        if isinstance(index_kind, types.BaseTuple):
            parts = list(zip(cgutils.unpack_tuple(builder, parts[0][0], len(index_kind)), index_kind, strict=True))
        model = context.data_model_manager[kind]
        shape = cgutils.unpack_tuple(builder, model.get(builder, held, "shape"))
        strides = cgutils.unpack_tuple(builder, model.get(builder, held, "strides")) if kind.layout == "A" else None
        positions = []
        for (value, own), length in zip(parts, shape, strict=True):
            position = context.cast(builder, value, own, types.intp if own.signed else types.uintp)
            if own.signed and getattr(own, "literal_value", -1) < 0:
                is_negative = builder.icmp_signed("<", position, position.type(0))
                position = builder.select(is_negative, builder.add(position, length), position)
            positions.append(position)
        data, checked = model.get(builder, held, "data"), context.enable_boundscheck
        return cgutils.get_item_pointer2(context, builder, data, shape, strides, kind.layout, positions, False, checked)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind = self.typeof(value.name)
        if not _is_element(kind, self.typeof(index.name)):
            return super().lower_getitem(resty, expr, value, index, signature)
        element = load_item(self.context, self.builder, kind, self._address(value, index))
        return self.context.cast(self.builder, element, kind.dtype, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        kind = self.typeof(target_var.name)
        if not (_is_element(kind, self.typeof(index_var.name)) and signature.args[2] == kind.dtype):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        value = self._loaded(value_var, kind.dtype)
        return store_item(self.context, self.builder, kind, value, self._address(target_var, index_var))

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature, typing = self.fndesc.calltypes[expr], self.context.typing_context
        is_constant = (expr.static_lhs, expr.static_rhs) != (ir.UNDEFINED, ir.UNDEFINED)
        if is_constant or not all(isinstance(each, _SCALARS) for each in signature.args):
            return super().lower_binop(resty, expr, op)
        if (key := (op, *signature.args)) not in _implementations:
            function = typing.resolve_value_type(op)
            _implementations[key] = function, function.get_call_type(typing, signature.args, {})
        operands = self._loaded(expr.lhs, signature.args[0]), self._loaded(expr.rhs, signature.args[1])
        result = self.context.get_function(*_implementations[key])(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, resty)


class _Callee(JITCodeLibrary):
    """Instructions that are only ever linked into a caller."""

    has_environment = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self.has_environment |= any(each.name.startswith(_ENVIRONMENT) for each in module.global_variables)
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_dead_code_elimination_pass()
        passes.run(module, self._codegen._pass_builder(opt=0))

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        if self.has_environment:
            # It raises an error with values. The environment that serves that needs an address.
            super()._finalize_final_module()
        self._finalize_dynamic_globals()
        self._finalized = True


class _Kernel(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration and module.name != "wrapper":
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


@register_pass(mutates_CFG=False, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "kwsfst_lowering"
    lowering_class = _Lower

    def run_pass(self, state: Any) -> bool:
        flags, context = state.flags, state.targetctx
        if state.library is not None or flags.no_compile:
            return super().run_pass(state)
        kind = _Callee if flags.no_cpython_wrapper else _Kernel
        library = state.library = kind(context.codegen(), state.func_id.func_qualname)
        library.enable_object_caching()
        if kind is _Kernel:
            return super().run_pass(state)
        state.flags = flags.copy()
        state.flags.no_compile = state.flags.no_cfunc_wrapper = True
        super().run_pass(state)
        state.flags, lowered = flags, state.cr
        library.finalize()
        if isinstance(library, _Callee) and library.has_environment:
            library.codegen.set_env(lowered.env.env_name, lowered.env)
        # Callers find a function by its entry point. This one is never called.
        entry = _dynfunc.make_function(lowered.fndesc.lookup_module(), "callee", "", 0, lowered.env, (library,))
        context.insert_user_function(entry, lowered.fndesc, [library])
        state.cr = lowered._replace(cfunc=entry)
        return True


def _idle_passes(state: Any) -> list[type]:
    """Those that serve only Numba's reports, closures, or arithmetic on whole arrays, which must allocate."""
    idle: list[type] = [typed_passes.AnnotateTypes, typed_passes.DumpParforDiagnostics]
    if state.func_id.modname.startswith("kwsfst.") and state.func_ir is None:
        if not any(isinstance(each, CodeType) for each in state.func_id.code.co_consts):
            idle.append(untyped_passes.InlineClosureLikes)
        if not state.flags.nrt:
            idle.append(typed_passes.NopythonRewrites)
    return idle


def _pipelines(self: Any) -> list[Any]:
    self.state.typingctx = _remembering(self.state.typingctx)
    pipelines, idle = _standard_pipelines(self), _idle_passes(self.state)
    for pipeline in pipelines:
        pipeline.passes = [
            (_Lowering if kind is typed_passes.NativeLowering else kind, description)
            for kind, description in pipeline.passes
            if kind not in idle
        ]
        pipeline.finalize()
    return pipelines


@contextmanager
def lean_compiler() -> Iterator[None]:
    """Applies to all that is compiled meanwhile, Numba's own functions too. Hold Numba's compiler lock around it."""
    before, collecting = compiler.Compiler.define_pipelines, gc.isenabled()
    compiler.Compiler.define_pipelines = _pipelines
    gc.disable()
    try:
        yield
    finally:
        compiler.Compiler.define_pipelines = before
        if collecting:
            gc.enable()
