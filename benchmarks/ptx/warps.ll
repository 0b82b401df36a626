; One warp of 32 lanes. Those at the lowest address run together, so lanes that have parted meet
; again where their paths join.

; An address has its buffer's number above bit 40.
; data, bytes, and for each byte its writer plus one, or null if the buffer is only to be read
%Buffer = type { ptr, i64, ptr }
; buffers, their count, the first lane's thread, the fault, and a place for a faulty access
%Warp = type { ptr, i64, i64, i64, i64 }
; its function or null for a branch, guard, the guard's value that skips it, a branch's target,
; how often it was issued, for how many lanes in all, and operands
%Instruction = type { ptr, i64, i64, i64, i64, i64, [5 x i64] }

declare i32 @llvm.vector.reduce.umin.v32i32(<32 x i32>)
declare i32 @llvm.ctpop.i32(i32)

; The access is 0 for a load, 1 for one through the read-only cache, and 2 for a store.
define ptr @locate(ptr %warp.address, i32 %lane, i64 %address, i64 %bytes, i32 %access) {
entry:
  %warp = load %Warp, ptr %warp.address
  %number = lshr i64 %address, 40
  %offset = and i64 %address, 1099511627775
  %count = extractvalue %Warp %warp, 1
  %exists = icmp ult i64 %number, %count
  br i1 %exists, label %bounds, label %fault
bounds:
  %buffers = extractvalue %Warp %warp, 0
  %buffer.address = getelementptr %Buffer, ptr %buffers, i64 %number
  %buffer = load %Buffer, ptr %buffer.address
  %end = add i64 %offset, %bytes
  %size = extractvalue %Buffer %buffer, 1
  %inside = icmp ule i64 %end, %size
  br i1 %inside, label %alignment, label %fault
alignment:
  %low.bits = sub i64 %bytes, 1
  %excess = and i64 %offset, %low.bits
  %aligned = icmp eq i64 %excess, 0
  br i1 %aligned, label %rights, label %fault
rights:
  %writers = extractvalue %Buffer %buffer, 2
  %is.read.only = icmp eq ptr %writers, null
  %is.store = icmp eq i32 %access, 2
  br i1 %is.read.only, label %read.only, label %writable
read.only:
  br i1 %is.store, label %fault, label %found
writable:
  %first.thread = extractvalue %Warp %warp, 2
  %short.thread = trunc i64 %first.thread to i32
  %thread = add i32 %short.thread, %lane
  %me = add i32 %thread, 1
  %is.cached = icmp eq i32 %access, 1
  br i1 %is.cached, label %fault, label %race
race:
  %byte = phi i64 [%offset, %writable], [%following, %next]
  %writer.address = getelementptr i32, ptr %writers, i64 %byte
  %writer = load i32, ptr %writer.address
  %is.mine = icmp eq i32 %writer, %me
  %is.fresh = icmp eq i32 %writer, 0
  %is.safe = or i1 %is.mine, %is.fresh
  br i1 %is.safe, label %next, label %fault
next:
  %last.writer = select i1 %is.store, i32 %me, i32 %writer
  store i32 %last.writer, ptr %writer.address
  %following = add i64 %byte, 1
  %more = icmp ult i64 %following, %end
  br i1 %more, label %race, label %found
found:
  %data = extractvalue %Buffer %buffer, 0
  %place = getelementptr i8, ptr %data, i64 %offset
  ret ptr %place
fault:
  %kind = phi i64 [1, %entry], [1, %bounds], [2, %alignment], [3, %read.only], [4, %writable], [5, %race]
  %fault.address = getelementptr %Warp, ptr %warp.address, i64 0, i32 3
  store i64 %kind, ptr %fault.address
  %nowhere = getelementptr %Warp, ptr %warp.address, i64 0, i32 4
  ret ptr %nowhere
}

define internal <32 x i32> @everywhere(i32 %value) alwaysinline {
  %one = insertelement <32 x i32> poison, i32 %value, i32 0
  %all = shufflevector <32 x i32> %one, <32 x i32> poison, <32 x i32> zeroinitializer
  ret <32 x i32> %all
}

; Returns the instruction that faulted, or the length of the code.
define i32 @run(ptr %code, i32 %length, ptr %registers, ptr %warp) {
entry:
  %fault.address = getelementptr %Warp, ptr %warp, i64 0, i32 3
  br label %choose
choose:
  %places = phi <32 x i32> [zeroinitializer, %entry], [%jumped, %branch], [%stepped, %operate]
  %here = call i32 @llvm.vector.reduce.umin.v32i32(<32 x i32> %places)
  %goes.on = icmp ult i32 %here, %length
  br i1 %goes.on, label %issue, label %done
issue:
  %instruction = getelementptr %Instruction, ptr %code, i32 %here
  %fields = load %Instruction, ptr %instruction
  %all.here = call <32 x i32> @everywhere(i32 %here)
  %busy = icmp eq <32 x i32> %places, %all.here
  %ones = zext <32 x i1> %busy to <32 x i32>
  %stepped = add <32 x i32> %places, %ones
  %busy.bits = bitcast <32 x i1> %busy to i32
  %busy.count = call i32 @llvm.ctpop.i32(i32 %busy.bits)
  %busy.long = zext i32 %busy.count to i64
  %issued.before = extractvalue %Instruction %fields, 4
  %issued = add i64 %issued.before, 1
  %issued.address = getelementptr %Instruction, ptr %instruction, i64 0, i32 4
  store i64 %issued, ptr %issued.address
  %lanes.before = extractvalue %Instruction %fields, 5
  %lanes = add i64 %lanes.before, %busy.long
  %lanes.address = getelementptr %Instruction, ptr %instruction, i64 0, i32 5
  store i64 %lanes, ptr %lanes.address
  %guard = extractvalue %Instruction %fields, 1
  %guard.address = getelementptr <32 x i64>, ptr %registers, i64 %guard
  %guards = load <32 x i64>, ptr %guard.address, align 8
  %flags = trunc <32 x i64> %guards to <32 x i1>
  %flag.bits = bitcast <32 x i1> %flags to i32
  %skips = extractvalue %Instruction %fields, 2
  %short.skips = trunc i64 %skips to i32
  %inverted = sub i32 0, %short.skips
  %allowed = xor i32 %flag.bits, %inverted
  %acting = and i32 %allowed, %busy.bits
  %function = extractvalue %Instruction %fields, 0
  %is.branch = icmp eq ptr %function, null
  br i1 %is.branch, label %branch, label %operate
branch:
  %target = extractvalue %Instruction %fields, 3
  %short.target = trunc i64 %target to i32
  %targets = call <32 x i32> @everywhere(i32 %short.target)
  %jumps = bitcast i32 %acting to <32 x i1>
  %jumped = select <32 x i1> %jumps, <32 x i32> %targets, <32 x i32> %stepped
  br label %choose
operate:
  %operands = getelementptr %Instruction, ptr %instruction, i64 0, i32 6
  call void %function(ptr %registers, ptr %operands, i32 %acting, ptr %warp, ptr @locate)
  %fault = load i64, ptr %fault.address
  %is.sound = icmp eq i64 %fault, 0
  br i1 %is.sound, label %choose, label %done
done:
  ret i32 %here
}
