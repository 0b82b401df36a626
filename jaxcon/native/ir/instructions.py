"""LLVM's text for each operation on nodes."""

import itertools
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcon.native.ir.nodes import BOOL, INDEX, Node

# For floats, signed integers and others. Fusing a product into a sum is the only liberty taken.
_BINARY = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}
_INTRINSICS = {"abs": "fabs", **{n: n for n in ("sqrt", "floor", "ceil", "round", "rint")}}
_INTRINSICS |= {name: name for name in ("copysign", "fma", "ctpop")}


def _family(dtype: np.dtype) -> int:
    return {"f": 0, "i": 1}.get(dtype.kind, 2)


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def _literal(number: Any) -> str:
    if number.dtype.kind == "f":
        return "0x" + struct.pack(">d", float(number)).hex()
    return str(int(number))


class Instructions:
    """Writes the lines of one function."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self.names: dict[Node, str] = {}
        self.label = "entry"
        self._serials = itertools.count()

    def fresh(self, prefix: str) -> str:
        return f"{prefix}{next(self._serials)}"

    def emit(self, text: str) -> str:
        name = self.fresh("%v")
        self.lines.append(f"{name} = {text}")
        return name

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def type(self, dtype: np.dtype, varying: bool) -> str:
        return f"<{self.width} x {scalar_type(dtype)}>" if varying else scalar_type(dtype)

    def suffix(self, dtype: np.dtype, varying: bool) -> str:
        scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else scalar_type(dtype)
        return f"v{self.width}{scalar}" if varying else scalar

    def vector(self, dtype: np.dtype, entries: Any) -> str:
        kind = scalar_type(dtype)
        return "<" + ", ".join(f"{kind} {entry}" for entry in entries) + ">"

    def value(self, node: Node, varying: bool) -> str:
        """Its name, after copying it to every lane if need be."""
        if node.op == "constant":
            text = _literal(node.detail)
            return self.vector(node.dtype, [text] * self.width) if varying else text
        name = self.names[node.args[0] if node.op == "final" else node]
        if node.varying or not varying:
            return name
        kind = self.type(node.dtype, True)
        one = self.emit(f"insertelement {kind} poison, {scalar_type(node.dtype)} {name}, i32 0")
        zeros = f"<{self.width} x i32> zeroinitializer"
        return self.emit(f"shufflevector {kind} {one}, {kind} poison, {zeros}")

    def call(self, result: str, name: str, *args: tuple[str, str]) -> str:
        kinds = ", ".join(kind for kind, _ in args)
        self.declarations[name] = f"declare {result} @{name}({kinds}) nounwind"
        text = f"call {result} @{name}({', '.join(' '.join(arg) for arg in args)})"
        if result == "void":
            self.lines.append(text)
            return ""
        return self.emit(text)

    def compute(self, node: Node) -> str:
        op, varying = node.op, node.varying
        if op in _SPECIAL:
            return _SPECIAL[op](self, node)
        dtype = node.args[-1].dtype
        kind, args = self.type(dtype, varying), [self.value(arg, varying) for arg in node.args]
        if op in _BINARY:
            return self.emit(f"{_BINARY[op][_family(dtype)]} {kind} {args[0]}, {args[1]}")
        if op == "neg":
            return self.emit(f"fneg {kind} {args[0]}")
        if op == "bitcast":
            return self.emit(f"bitcast {kind} {args[0]} to {self.type(node.dtype, varying)}")
        name = f"llvm.{_INTRINSICS[op]}.{self.suffix(dtype, varying)}"
        return self.call(kind, name, *((kind, arg) for arg in args))

    def choose(self, flag: str, kind: str, chosen: str, otherwise: str, varying: bool) -> str:
        flags = self.type(BOOL, varying)
        return self.emit(f"select {flags} {flag}, {kind} {chosen}, {kind} {otherwise}")

    def _select(self, node: Node) -> str:
        flag, kind = node.args[0], self.type(node.dtype, node.varying)
        chosen, otherwise = (self.value(arg, node.varying) for arg in node.args[1:])
        return self.choose(self.value(flag, node.varying), kind, chosen, otherwise, node.varying)

    def _extreme(self, node: Node) -> str:
        """NaN wins, as in JAX. Of two zeros either may be returned."""
        varying, kind = node.varying, self.type(node.dtype, node.varying)
        a, b = (self.value(arg, varying) for arg in node.args)
        beats = _BINARY["lt"][_family(node.dtype)].replace("lt", "lt" if node.op == "min" else "gt")
        best = self.choose(self.emit(f"{beats} {kind} {b}, {a}"), kind, b, a, varying)
        if node.dtype.kind != "f" or node.args[1].op == "constant":
            return best
        return self.choose(self.emit(f"fcmp uno {kind} {b}, {b}"), kind, b, best, varying)

    def _max_magnitude(self, node: Node) -> str:
        """With sign bits clear, floats are ordered as integers are, and NaN is the largest."""
        varying, bits = node.varying, np.dtype(f"i{node.dtype.itemsize}")
        real, whole = self.type(node.dtype, varying), self.type(bits, varying)
        args = [self.emit(f"bitcast {real} {self.value(a, varying)} to {whole}") for a in node.args]
        name = f"llvm.smax.{self.suffix(bits, varying)}"
        largest = self.call(whole, name, *((whole, arg) for arg in args))
        return self.emit(f"bitcast {whole} {largest} to {real}")

    def _cast(self, node: Node) -> str:
        source, target, varying = node.args[0].dtype, node.dtype, node.varying
        value = self.value(node.args[0], varying)
        old, new = self.type(source, varying), self.type(target, varying)
        if source.kind == "f" and target.kind != "f":
            name = "llvm.fptosi.sat" if target.kind == "i" else "llvm.fptoui.sat"
            name += f".{self.suffix(target, varying)}.{self.suffix(source, varying)}"
            return self.call(new, name, (old, value))
        if old == new:
            return value
        widens = source.kind == "b" or target.itemsize > source.itemsize
        if source.kind == "f":
            how = "fpext" if widens else "fptrunc"
        elif target.kind == "f":
            how = "sitofp" if source.kind == "i" else "uitofp"
        else:
            how = ("sext" if source.kind == "i" else "zext") if widens else "trunc"
        return self.emit(f"{how} {old} {value} to {new}")

    def _lane(self, node: Node) -> str:
        return self.vector(INDEX, range(self.width))

    def _bits(self, node: Node) -> str:
        flags, packed = self.value(node.args[0], True), f"i{self.width}"
        word = self.emit(f"bitcast {self.type(BOOL, True)} {flags} to {packed}")
        return self.emit(f"zext {packed} {word} to i64")

    def _by_lane(self, name: str, args: list[Node], varying: bool) -> str:
        """A C function of doubles. The vector form is a function too, to keep the text short."""
        kind = self.type(args[0].dtype, varying)
        values = [(kind, self.value(arg, varying)) for arg in args]
        if not varying:
            return self.call(kind, name, *values)
        doubles = ", ".join(["double"] * len(args))
        self.declarations[name] = f"declare double @{name}({doubles}) nounwind"
        takes = "".join(f"%x{k} = extractelement {kind} %a{k}, i32 %i\n" for k in range(len(args)))
        self.declarations[f"{name}.lanes"] = f"""
            define internal {kind} @{name}.lanes(
                {", ".join(f"{kind} %a{k}" for k in range(len(args)))}) nounwind #0 {{
            entry: br label %next
            next:
            %i = phi i32 [0, %entry], [%j, %next]
            %so.far = phi {kind} [zeroinitializer, %entry], [%all, %next]
            {takes}%one = call double @{name}(
                {", ".join(f"double %x{k}" for k in range(len(args)))})
            %all = insertelement {kind} %so.far, double %one, i32 %i
            %j = add i32 %i, 1
            %more = icmp ult i32 %j, {self.width}
            br i1 %more, label %next, label %done
            done: ret {kind} %all
            }}"""
        return self.emit(f"call {kind} @{name}.lanes({', '.join(map(' '.join, values))})")

    def _library(self, node: Node) -> str:
        return self._by_lane(node.detail, list(node.args), node.varying)

    def _library_if(self, node: Node) -> str:
        """The same, skipped for a value that is to be ignored unless the first operand is set."""
        needed, *args = node.args
        before, slow, after = self.label, self.fresh("slow"), self.fresh("join")
        self.lines.append(f"br i1 {self.value(needed, False)}, label %{slow}, label %{after}")
        self.begin(slow)
        result = self._by_lane(node.detail, args, node.varying)
        self.lines.append(f"br label %{after}")
        self.begin(after)
        kind = self.type(node.dtype, node.varying)
        return self.emit(f"phi {kind} [zeroinitializer, %{before}], [{result}, %{slow}]")


_SPECIAL: dict[str, Callable[[Instructions, Node], str]] = {
    "select": Instructions._select,
    "min": Instructions._extreme,
    "max": Instructions._extreme,
    "max_magnitude": Instructions._max_magnitude,
    "cast": Instructions._cast,
    "lane": Instructions._lane,
    "bits": Instructions._bits,
    "library": Instructions._library,
    "library_if": Instructions._library_if,
}
