"""The names that the kernels use and that Numba does not promise to keep."""

import pkgutil

#: By the module or class, under `numba.core`, that holds them.
PRIVATE_NAMES = {
    "caching": "NullCache",
    "cgutils": """alloca_once alloca_once_value for_range for_range_slice gep get_item_pointer
        get_or_insert_function is_not_null true_bit unpack_tuple voidptr_t""",
    "cgutils:_StructProxy": "_getvalue",
    "codegen:JITCPUCodegen": "magic_tuple",
    "compiler:CompileResult": "_rebuild _reduce codegen",
    "cpu:CPUContext": """codegen get_abi_sizeof get_constant get_data_type get_dummy_value
        get_value_type make_array make_tuple populate_array refresh""",
    "cpu:CPUTargetOptions": "_nrt forceinline no_cfunc_wrapper no_cpython_wrapper",
    "dispatcher:Dispatcher": "compile typeof_pyval",
    "serialize": "dumps",
    "types.containers": "BaseTuple StarArgTuple UniTuple",
    "typing.templates": "ConcreteTemplate infer_global signature",
}


def missing_name() -> str | None:
    """The first of those that the installed Numba lacks."""
    for place, names in PRIVATE_NAMES.items():
        try:
            holder = pkgutil.resolve_name(f"numba.core.{place}")
        except (ImportError, AttributeError):
            return f"numba.core.{place}"
        for name in names.split():
            if not hasattr(holder, name):
                return f"numba.core.{place}.{name}"
    return None
