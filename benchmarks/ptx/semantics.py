"""What an instruction does in one lane, as LLVM's text. It follows NVIDIA's PTX ISA.

Every register has 64 bits. Subnormal numbers are kept, `fma` is fused, shifts are clamped and
conversions saturate. An opcode that is approximate or unknown is refused.
"""

import itertools

# What an access may do, as `@locate` in warps.ll reads it.
LOAD, READ_ONLY_LOAD, STORE = range(3)
_ROUNDINGS = {"rzi": "trunc", "rmi": "floor", "rpi": "ceil", "rni": "rint"}
_UNSIGNED_TESTS = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}


def _bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


def _type(kind):
    return {"f32": "float", "f64": "double"}.get(kind, f"i{_bits(kind)}")


class Lane:
    """Writes one instruction's lines. The operands' registers are at `%operand0` and on."""

    def __init__(self, opcode):
        self.lines, self.declarations, self._serials = [], set(), itertools.count()
        self.name, *self.modifiers = opcode.split(".")
        self.kind = self.modifiers.pop()
        self.bits, self.type, self.sign = _bits(self.kind), _type(self.kind), self._sign(self.kind)
        family = "real" if self.kind.startswith("f") else "integer"
        write = getattr(self, f"_{self.name}", None) or getattr(self, f"_{family}")
        try:
            if {"ftz", "approx", "full", "sat", "rz", "rm", "rp", "cc"} & set(self.modifiers):
                raise KeyError(opcode)
            write()
        except KeyError:
            raise NotImplementedError(f"`{opcode}` is not known.") from None

    @staticmethod
    def _sign(kind):
        return "s" if kind.startswith("s") else "u"

    def emit(self, text):
        self.lines.append(f"{(name := f'%v{next(self._serials)}')} = {text}")
        return name

    def call(self, result, name, *args):
        self.declarations.add(f"declare {result} @{name}({', '.join(kind for kind, _ in args)})")
        return self.emit(f"call {result} @{name}({', '.join(map(' '.join, args))})")

    def intrinsic(self, name, *values):
        suffix = self.kind if self.kind.startswith("f") else self.type
        return self.call(self.type, f"llvm.{name}.{suffix}", *((self.type, v) for v in values))

    def resized(self, value, old, new, sign="u"):
        how = "trunc" if new < old else "sext" if sign == "s" else "zext"
        return value if new == old else self.emit(f"{how} i{old} {value} to i{new}")

    def read(self, number, kind=None, bits=None):
        """As this kind, or extended from it to so many bits."""
        kind = kind or self.kind
        value = self.resized(self.emit(f"load i64, ptr %operand{number}"), 64, _bits(kind))
        if kind.startswith("f"):
            return self.emit(f"bitcast i{_bits(kind)} {value} to {_type(kind)}")
        return self.resized(value, _bits(kind), bits or _bits(kind), self._sign(kind))

    def write(self, value, kind=None, number=0):
        kind = kind or self.kind
        if kind.startswith("f"):
            value = self.emit(f"bitcast {_type(kind)} {value} to i{_bits(kind)}")
        value = self.resized(value, _bits(kind), 64, self._sign(kind))
        self.lines.append(f"store i64 {value}, ptr %operand{number}")

    def select(self, flag, chosen, otherwise, kind=None):
        kind = kind or self.type
        return self.emit(f"select i1 {flag}, {kind} {chosen}, {kind} {otherwise}")

    # Moves and memory

    def _mov(self):
        self.write(self.read(1))

    _cvta = _mov

    def _join(self):
        half = self.bits // 2
        low, high = (self.read(k, f"u{half}", self.bits) for k in (1, 2))
        self.write(
            self.emit(f"or {self.type} {low}, {self.emit(f'shl {self.type} {high}, {half}')}")
        )

    def _split(self):
        half, whole = self.bits // 2, self.read(2)
        for k in range(2):
            part = self.emit(f"lshr {self.type} {whole}, {k * half}")
            self.write(self.resized(part, self.bits, half), f"u{half}", k)

    def _located(self, first, access):
        address = self.emit(f"add i64 {self.read(first, 'u64')}, {self.read(first + 1, 'u64')}")
        given = f"i64 {address}, i64 {self.bits // 8}, i32 {access}"
        return self.emit(f"call ptr %locate(ptr %warp, i32 %lane, {given})")

    def _ld(self):
        if "param" in self.modifiers:
            return self._mov()
        place = self._located(1, READ_ONLY_LOAD if "nc" in self.modifiers else LOAD)
        return self.write(self.emit(f"load {self.type}, ptr {place}, align 1"))

    def _st(self):
        value, place = self.read(2), self._located(0, STORE)
        self.lines.append(f"store {self.type} {value}, ptr {place}, align 1")

    # Tests and conversions

    def _selp(self):
        self.write(self.select(self.read(3, "pred"), self.read(1), self.read(2)))

    def _setp(self):
        (test,) = self.modifiers
        if self.kind.startswith("f"):
            usual = f"u{test[:2]}" if test.endswith("u") else f"o{test}"
            compare = "fcmp " + {"nan": "uno", "num": "ord"}.get(test, usual)
        else:
            test = _UNSIGNED_TESTS.get(test, test)
            compare = f"icmp {test if test in ('eq', 'ne') else self.sign + test}"
        self.write(self.emit(f"{compare} {self.type} {self.read(1)}, {self.read(2)}"), "pred")

    def _cvt(self):
        *how, kind = self.modifiers
        value, new = self.read(1), _type(kind)
        if how and how != ["rn"]:
            value = self.intrinsic(_ROUNDINGS[how[0]], value)
        if not self.kind.startswith("f") and not kind.startswith("f"):
            value = self.resized(value, self.bits, _bits(kind), self.sign)
        elif not self.kind.startswith("f"):
            value = self.emit(f"{self.sign}itofp {self.type} {value} to {new}")
        elif not kind.startswith("f"):
            name = f"llvm.fpto{self._sign(kind)}i.sat.{new}.{self.kind}"
            is_nan = self.emit(f"fcmp uno {self.type} {value}, {value}")
            for_nan = -(2 ** (_bits(kind) - 1)) if 64 in (self.bits, _bits(kind)) else 0
            value = self.select(is_nan, for_nan, self.call(new, name, (self.type, value)), new)
        elif kind != self.kind:
            value = self.emit(
                f"{'fpext' if kind == 'f64' else 'fptrunc'} {self.type} {value} to {new}"
            )
        self.write(value, kind)

    # Arithmetic

    def _real(self):
        name, kind, a = self.name, self.type, self.read(1)
        if name in ("add", "sub", "mul", "div"):
            value = self.emit(f"f{name} {kind} {a}, {self.read(2)}")
        elif name in ("neg", "rcp"):
            value = self.emit(f"fneg {kind} {a}" if name == "neg" else f"fdiv {kind} 1.0, {a}")
        elif name == "copysign":
            value = self.intrinsic(name, self.read(2), a)
        else:
            own = {"abs": ("fabs", 1), "sqrt": ("sqrt", 1), "fma": ("fma", 3)}
            own |= {
                end: (end + ("imum" if "NaN" in self.modifiers else "num"), 2)
                for end in ("min", "max")
            }
            function, arity = own[name]
            value = self.intrinsic(function, *map(self.read, range(1, arity + 1)))
        if self.kind == "f32" and name not in ("neg", "abs", "copysign"):
            # A device gives one NaN for all, whose sign is clear.
            is_nan = self.emit(f"fcmp uno float {value}, {value}")
            value = self.select(is_nan, "0x7FFFFFFFE0000000", value)
        self.write(value)

    def _integer(self):
        name, kind, a = self.name, self.type, self.read(1)
        if name in ("min", "max"):
            return self.write(self.intrinsic(self.sign + name, a, self.read(2)))
        if name == "popc":
            return self.write(self.intrinsic("ctpop", a))
        if name == "abs":
            return self.write(self.intrinsic("smax", a, self.emit(f"sub {kind} 0, {a}")))
        if name in ("add", "sub", "and", "or", "xor"):
            return self.write(self.emit(f"{name} {kind} {a}, {self.read(2)}"))
        return self.write(
            self.emit({"not": f"xor {kind} {a}, -1", "neg": f"sub {kind} 0, {a}"}[name])
        )

    def _mul(self):
        if self.kind.startswith("f"):
            return self._real()
        (part,), wide = self.modifiers, 2 * self.bits
        value = self.emit(f"mul i{wide} {self.read(1, bits=wide)}, {self.read(2, bits=wide)}")
        value = self.emit(f"lshr i{wide} {value}, {self.bits if part == 'hi' else 0}")
        bits = wide if part == "wide" else self.bits
        value, kind = self.resized(value, wide, bits), f"{self.sign}{bits}"
        if self.name == "mad":
            value = self.emit(f"add i{bits} {value}, {self.read(3, kind)}")
        return self.write(value, kind)

    _mad = _mul

    def _div(self):
        """The result for a zero or an overflow is not specified, but there is no trap."""
        if self.kind.startswith("f"):
            return self._real()
        kind, a, b = self.type, self.read(1), self.read(2)
        traps = self.emit(f"icmp eq {kind} {b}, 0")
        if self.sign == "s":
            ends = (
                self.emit(f"icmp eq {kind} {x}, {n}")
                for x, n in ((a, -(2 ** (self.bits - 1))), (b, -1))
            )
            traps = self.emit(f"or i1 {traps}, {self.emit('and i1 {}, {}'.format(*ends))}")
        value = self.emit(f"{self.sign}{self.name} {kind} {a}, {self.select(traps, 1, b)}")
        return self.write(self.select(traps, -1, value))

    _rem = _div

    # Bits, in 128 of which no shift is out of range

    def _count(self, number, most):
        count = self.read(number, "u32", 128)
        return self.select(self.emit(f"icmp ult i128 {count}, {most}"), count, most, "i128")

    def _write_low(self, value):
        self.write(self.resized(value, 128, self.bits))

    def _shl(self):
        how = "shl" if self.name == "shl" else "ashr"
        self._write_low(
            self.emit(f"{how} i128 {self.read(1, bits=128)}, {self._count(2, self.bits)}")
        )

    _shr = _shl

    def _pair(self):
        low, high = (self.read(k, "u32", 128) for k in (1, 2))
        return self.emit(f"or i128 {low}, {self.emit(f'shl i128 {high}, 32')}")

    def _shf(self):
        side, ends = self.modifiers
        wrapped = self.emit(f"and i128 {self.read(3, 'u32', 128)}, 31")
        count = wrapped if ends == "wrap" else self._count(3, 32)
        count = count if side == "r" else self.emit(f"sub i128 32, {count}")
        self._write_low(self.emit(f"lshr i128 {self._pair()}, {count}"))

    def _bfe(self):
        moved = self.emit(f"ashr i128 {self.read(1, bits=128)}, {self._count(2, self.bits)}")
        spare = self.emit(f"sub i128 128, {self._count(3, self.bits)}")
        top = self.emit(f"shl i128 {moved}, {spare}")
        self._write_low(self.emit(f"{'ashr' if self.sign == 's' else 'lshr'} i128 {top}, {spare}"))

    def _bfi(self):
        place, field, rest = (
            self._count(3, self.bits),
            self.read(1, bits=128),
            self.read(2, bits=128),
        )
        ones = self.emit(f"sub i128 {self.emit(f'shl i128 1, {self._count(4, self.bits)}')}, 1")
        mask, field = (self.emit(f"shl i128 {part}, {place}") for part in (ones, field))
        changed = self.emit(f"and i128 {self.emit(f'xor i128 {field}, {rest}')}, {mask}")
        self._write_low(self.emit(f"xor i128 {rest}, {changed}"))

    def _prmt(self):
        if self.modifiers:
            raise KeyError(self.modifiers)
        pair = self.emit(f"bitcast i64 {self.resized(self._pair(), 128, 64)} to <8 x i8>")
        choices, found = self.read(3), "poison"
        for k in range(4):
            choice = self.emit(f"lshr i32 {choices}, {4 * k}")
            byte = self.emit(
                f"extractelement <8 x i8> {pair}, i32 {self.emit(f'and i32 {choice}, 7')}"
            )
            is_sign = self.resized(self.emit(f"lshr i32 {choice}, 3"), 32, 1)
            byte = self.select(is_sign, self.emit(f"ashr i8 {byte}, 7"), byte, "i8")
            found = self.emit(f"insertelement <4 x i8> {found}, i8 {byte}, i32 {k}")
        self.write(self.emit(f"bitcast <4 x i8> {found} to i32"))
