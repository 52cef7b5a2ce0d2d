"""Extensions that spare numba work: tuples by reference, short indexing, and calls by address."""

import operator
import zlib
from typing import TYPE_CHECKING, Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numba.np.arrayobj import load_item, store_item

_Tuple = TypeVar("_Tuple", bound=type[tuple[Any, ...]])
_Result = TypeVar("_Result")


def by_reference(named_tuple: _Tuple) -> _Tuple:
    """Let kernels get this named tuple as one pointer. They may use its arrays, but never return them.

    By value, each array in it is seven arguments of every call, and is counted at every assignment.
    """

    def type_of(value: Any, _: object) -> _Reference:
        return _Reference(named_tuple, [plain(numba.typeof(field)) for field in value])

    typeof_impl.register(named_tuple)(type_of)
    return named_tuple


def plain(kind: Any) -> Any:
    """The type that a callee takes for one of these, so that it is compiled once for all its callers."""
    if type(kind) is types.Array and (kind.ndim, kind.layout) == (1, "C"):
        return _Row(kind.dtype, 1, "C", readonly=not kind.mutable, name=f"row {kind}")
    return types.unliteral(kind)


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, named_tuple: Any, members: list[Any]) -> None:
        self.named_tuple, self.members = named_tuple, types.Tuple(members)
        super().__init__(f"{named_tuple.__module__}.{named_tuple.__name__}&{self.members}")

    @property
    def mangling_args(self) -> tuple[str, tuple[int]]:
        return self.named_tuple.__name__, (zlib.crc32(self.name.encode()),)


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, reference: _Reference) -> None:
        members = ir.LiteralStructType([manager[member].get_value_type() for member in reference.members])
        super().__init__(manager, reference, members.as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        names = reference.named_tuple._fields
        return reference.members[names.index(name)] if name in names else None


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _read_field(_: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    """The fields never change, so a loop need not read them again after each write to an array."""
    field = builder.load(cgutils.gep_inbounds(builder, pointer, 0, reference.named_tuple._fields.index(name)))
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


@unbox(_Reference)  # type: ignore[untyped-decorator]
def _on_the_stack(reference: _Reference, value: Any, c: Any) -> Any:
    """The caller's tuple keeps its arrays alive for the call, so they are borrowed and never counted."""
    pointer = cgutils.alloca_once(c.builder, c.context.get_value_type(reference).pointee)
    signature = ir.FunctionType(ir.IntType(32), [c.pyapi.pyobj, c.pyapi.voidptr])
    borrow = cgutils.get_or_insert_function(c.builder.module, signature, "numba_adapt_ndarray")
    for n, member in enumerate(reference.members):
        item, place = c.pyapi.tuple_getitem(value, n), cgutils.gep_inbounds(c.builder, pointer, 0, n)
        if isinstance(member, types.Array):
            c.builder.call(borrow, [item, c.builder.bitcast(place, c.pyapi.voidptr)])
        elif isinstance(member, _Reference | types.Number | types.Boolean):
            c.builder.store(c.unbox(member, item).value, place)
        else:
            raise TypeError(f"a field of {reference.named_tuple.__name__} is a {member}: no array or number")
    return NativeValue(pointer)


class _Row(types.Array):  # type: ignore[misc]
    """A plain array of one dimension. It is indexed as any other, in a tenth of numba's general code."""


register_model(_Row)(models.ArrayModel)
for _source, _target in ((types.Array, _Row), (_Row, types.Array), (_Row, _Row)):
    lower_cast(_source, _target)(lambda context, builder, source, target, array: array)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (row, index_type), (array, index) = signature.args[:2], arguments[:2]
    model, index = context.data_model_manager[row], context.cast(builder, index, index_type, types.intp)
    if index_type.signed:
        from_end = builder.add(index, builder.extract_value(model.get(builder, array, "shape"), 0))
        index = builder.select(builder.icmp_signed("<", index, index.type(0)), from_end, index)
    return builder.gep(model.get(builder, array, "data"), [index], inbounds=True)


@lower_builtin(operator.getitem, _Row, types.Integer)  # type: ignore[untyped-decorator]
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return load_item(context, builder, signature.args[0], _address(context, builder, signature, arguments))


@lower_builtin(operator.setitem, _Row, types.Integer, types.Any)  # type: ignore[untyped-decorator]
def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, _, given = signature.args
    value = context.cast(builder, arguments[2], given, row.dtype)
    store_item(context, builder, row, value, _address(context, builder, signature, arguments))
    return context.get_dummy_value()


def address_of(kernel: Any, *arguments: object) -> int:
    """Compile a kernel for arguments like these, or load it, and say where it is in this process."""
    signature = tuple(map(numba.typeof, arguments))
    kernel.compile(signature)
    result = kernel.overloads[signature]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _call_at(_: Any, address: Any, like: Any, arguments: Any) -> Any:
    """Call the kernel at an address, which returns something `like` that. The caller holds none of its code.

    Nothing checks that the arguments are those for which `address_of` compiled it.
    """
    given, result = [types.unliteral(each) for each in arguments], types.unliteral(like)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention = context.call_conv
        kernel = builder.inttoptr(values[0], convention.get_function_type(result, given).as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[2])
        status, value = convention.call_function(builder, kernel, result, given, unpacked)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return result(address, result, types.Tuple(given)), generate


if TYPE_CHECKING:

    def call_at(address: int, like: _Result, arguments: tuple[object, ...]) -> _Result: ...

else:
    call_at = intrinsic(_call_at)
