; The one function that XLA calls, written against xla/ffi/api/c_api.h.
;
; A program carries its kernel's machine code in its only attribute, after a header. Loaded kernels
; are kept in a table by digest; one that is not there is loaded from the attribute by Python.

%Version = type { i64, ptr, i32, i32 }
%List = type { i64, ptr, i64, ptr, ptr }
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr }
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, %Attributes }
%Buffer = type { i64, ptr, i32, ptr, i64, ptr }  ; (header), type, data, rank, shape
%Api = type { i64, ptr, %Version, ptr, [17 x ptr] }
; digest (2), problems, run, workers, scratch bytes, the result that marks open problems or -1
%Header = type { i64, i64, i64, i64, i64, i64, i64 }
%Slot = type { i64, i64, ptr, i64 }              ; digest (2), kernel, users (negative if closed)
; next problem, problems, run, references, active helpers, helpers so far, closed, scratch bytes,
; interrupts before the call, kernel, operands, results, scratch
%Job = type { i64, i64, i64, i64, i64, i64, i64, i64, i64, ptr, ptr, ptr, ptr }

@slots = global [$SLOTS x %Slot] zeroinitializer
@interrupts = global i64 0
@previous_handler = global ptr null
@last_run = global i64 -1  ; its number, and then 16 bits of the interrupts before it
@load = global ptr null
@cannot_load = constant [34 x i8] c"jaxcon could not load its kernel.\00"
@no_memory = constant [26 x i8] c"jaxcon ran out of memory.\00"
@interrupted = constant [27 x i8] c"The solve was interrupted.\00"

declare ptr @calloc(i64, i64)
declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @jaxcon.yield()
declare i32 @jaxcon.advise(ptr, i64, i32)

define void @on_interrupt(i32 %signal) {
  atomicrmw add ptr @interrupts, i64 1 seq_cst
  %previous = load ptr, ptr @previous_handler
  call void %previous(i32 %signal)
  ret void
}

; Python changes a slot only between these two calls.
define i32 @close_slot(ptr %slot) {
  %users = getelementptr %Slot, ptr %slot, i64 0, i32 3
  %swap = cmpxchg ptr %users, i64 0, i64 -1000000000 seq_cst seq_cst
  %closed = extractvalue { i64, i1 } %swap, 1
  %result = zext i1 %closed to i32
  ret i32 %result
}

define void @open_slot(ptr %slot) {
  %users = getelementptr %Slot, ptr %slot, i64 0, i32 3
  atomicrmw add ptr %users, i64 1000000000 seq_cst
  ret void
}

define internal void @release_slot(ptr %slot) {
  %users = getelementptr %Slot, ptr %slot, i64 0, i32 3
  atomicrmw sub ptr %users, i64 1 seq_cst
  ret void
}

define internal ptr @acquire_slot(ptr %header) {
entry:
  %digest = load i128, ptr %header, align 1
  br label %look
look:
  %number = phi i64 [0, %entry], [%following, %next]
  %slot = getelementptr %Slot, ptr @slots, i64 %number
  %glimpse = load volatile i128, ptr %slot, align 8
  %likely = icmp eq i128 %glimpse, %digest
  br i1 %likely, label %hold, label %next
hold:
  %users = getelementptr %Slot, ptr %slot, i64 0, i32 3
  %before = atomicrmw add ptr %users, i64 1 seq_cst
  %open = icmp sge i64 %before, 0
  %held = load volatile i128, ptr %slot, align 8
  %same = icmp eq i128 %held, %digest
  %good = and i1 %open, %same
  br i1 %good, label %found, label %let.go
let.go:
  call void @release_slot(ptr %slot)
  br label %next
next:
  %following = add i64 %number, 1
  %more = icmp ult i64 %following, $SLOTS
  br i1 %more, label %look, label %missing
found:
  ret ptr %slot
missing:
  ret ptr null
}

define internal void @work(ptr %job.address, i64 %worker) {
  %job = load %Job, ptr %job.address
  %bytes = extractvalue %Job %job, 7
  %earlier = extractvalue %Job %job, 8
  %kernel = extractvalue %Job %job, 9
  %operands = extractvalue %Job %job, 10
  %results = extractvalue %Job %job, 11
  %all.scratch = extractvalue %Job %job, 12
  %offset = mul i64 %bytes, %worker
  %scratch = getelementptr i8, ptr %all.scratch, i64 %offset
  call void %kernel(ptr %operands, ptr %results, ptr %scratch, ptr %job.address, ptr @interrupts, i64 %earlier)
  ret void
}

define internal void @release_job(ptr %job) {
  %references = getelementptr %Job, ptr %job, i64 0, i32 3
  %before = atomicrmw sub ptr %references, i64 1 seq_cst
  %last = icmp eq i64 %before, 1
  br i1 %last, label %discard, label %done
discard:
  call void @free(ptr %job)
  br label %done
done:
  ret void
}

; A helper that starts after the work is done touches nothing, so the caller never waits for the
; thread pool, whose threads may all be callers themselves.
define internal void @help(ptr %job) {
  %active = getelementptr %Job, ptr %job, i64 0, i32 4
  atomicrmw add ptr %active, i64 1 seq_cst
  %closed.address = getelementptr %Job, ptr %job, i64 0, i32 6
  %closed = load atomic i64, ptr %closed.address seq_cst, align 8
  %in.time = icmp eq i64 %closed, 0
  br i1 %in.time, label %join, label %leave
join:
  %helpers = getelementptr %Job, ptr %job, i64 0, i32 5
  %others = atomicrmw add ptr %helpers, i64 1 seq_cst
  %worker = add i64 %others, 1
  call void @work(ptr %job, i64 %worker)
  br label %leave
leave:
  atomicrmw sub ptr %active, i64 1 seq_cst
  call void @release_job(ptr %job)
  ret void
}

define internal ptr @error(ptr %api, ptr %message, i32 %code) {
  %args = alloca { i64, ptr, ptr, i32 }
  %with.message = insertvalue { i64, ptr, ptr, i32 } { i64 28, ptr null, ptr null, i32 0 }, ptr %message, 2
  %filled = insertvalue { i64, ptr, ptr, i32 } %with.message, i32 %code, 3
  store { i64, ptr, ptr, i32 } %filled, ptr %args
  %create.address = getelementptr %Api, ptr %api, i64 0, i32 4, i64 0
  %create = load ptr, ptr %create.address
  %error = call ptr %create(ptr %args)
  ret ptr %error
}

; Returns whether XLA's thread pool took the task.
define internal i1 @schedule_helper(ptr %api, ptr %context, ptr %job) {
  %args = alloca { i64, ptr, ptr, ptr, ptr }
  %with.context = insertvalue { i64, ptr, ptr, ptr, ptr } { i64 40, ptr null, ptr null, ptr @help, ptr null }, ptr %context, 2
  %filled = insertvalue { i64, ptr, ptr, ptr, ptr } %with.context, ptr %job, 4
  store { i64, ptr, ptr, ptr, ptr } %filled, ptr %args
  %references = getelementptr %Job, ptr %job, i64 0, i32 3
  atomicrmw add ptr %references, i64 1 seq_cst
  %schedule.address = getelementptr %Api, ptr %api, i64 0, i32 4, i64 11
  %schedule = load ptr, ptr %schedule.address
  %error = call ptr %schedule(ptr %args)
  %taken = icmp eq ptr %error, null
  br i1 %taken, label %done, label %refused
refused:
  %destroy.filled = insertvalue { i64, ptr, ptr } { i64 24, ptr null, ptr null }, ptr %error, 2
  store { i64, ptr, ptr } %destroy.filled, ptr %args
  %destroy.address = getelementptr %Api, ptr %api, i64 0, i32 4, i64 2
  %destroy = load ptr, ptr %destroy.address
  call void %destroy(ptr %args)
  call void @release_job(ptr %job)
  br label %done
done:
  ret i1 %taken
}

; Before the program's first kernel, so that one between the kernels of a loop counts too.
define internal i64 @interrupts_before(ptr %api, ptr %context) {
  %args = alloca { i64, ptr, ptr, i64 }
  %filled = insertvalue { i64, ptr, ptr, i64 } { i64 32, ptr null, ptr null, i64 0 }, ptr %context, 2
  store { i64, ptr, ptr, i64 } %filled, ptr %args
  %get.address = getelementptr %Api, ptr %api, i64 0, i32 4, i64 16
  %get = load ptr, ptr %get.address
  call ptr %get(ptr %args)
  %run.address = getelementptr { i64, ptr, ptr, i64 }, ptr %args, i64 0, i32 3
  %run = load i64, ptr %run.address
  %tag = shl i64 %run, 16
  %last = load atomic i64, ptr @last_run seq_cst, align 8
  %now = load volatile i64, ptr @interrupts
  %last.tag = and i64 %last, -65536
  %same = icmp eq i64 %tag, %last.tag
  %difference = sub i64 %now, %last
  %since = and i64 %difference, 65535
  %missed = select i1 %same, i64 %since, i64 0
  %earlier = sub i64 %now, %missed
  %low = and i64 %earlier, 65535
  %record = or i64 %tag, %low
  store atomic i64 %record, ptr @last_run seq_cst, align 8
  ret i64 %earlier
}

; Fresh memory faults once for each page, which can take longer than the solve. So Linux is asked
; for huge pages of 2 MiB, where they fit whole, as NumPy asks for its large arrays.
define internal void @prefer_huge_pages(ptr %memory, i64 %bytes) {
  %start = ptrtoint ptr %memory to i64
  %raised = add i64 %start, 2097151
  %first = and i64 %raised, -2097152
  %end = add i64 %start, %bytes
  %last = and i64 %end, -2097152
  %length = sub i64 %last, %first
  %fits = icmp sgt i64 %length, 0
  %wanted = and i1 %fits, $IS_LINUX
  br i1 %wanted, label %ask, label %done
ask:
  %pages = inttoptr i64 %first to ptr
  call i32 @jaxcon.advise(ptr %pages, i64 %length, i32 14)
  br label %done
done:
  ret void
}

; For each result of float32 or float64, whose types XLA numbers 11 and 12.
define internal void @prefer_huge_results(ptr %results, i64 %count) {
entry:
  br label %look
look:
  %number = phi i64 [0, %entry], [%following, %next]
  %more = icmp ult i64 %number, %count
  br i1 %more, label %read, label %done
read:
  %address = getelementptr ptr, ptr %results, i64 %number
  %buffer.address = load ptr, ptr %address
  %buffer = load %Buffer, ptr %buffer.address
  %type = extractvalue %Buffer %buffer, 2
  %data = extractvalue %Buffer %buffer, 3
  %rank = extractvalue %Buffer %buffer, 4
  %shape = extractvalue %Buffer %buffer, 5
  %is.single = icmp eq i32 %type, 11
  %is.double = icmp eq i32 %type, 12
  %single.bytes = select i1 %is.single, i64 4, i64 0
  %entry.bytes = select i1 %is.double, i64 8, i64 %single.bytes
  br label %measure
measure:
  %axis = phi i64 [0, %read], [%next.axis, %multiply]
  %bytes = phi i64 [%entry.bytes, %read], [%product, %multiply]
  %has.axis = icmp ult i64 %axis, %rank
  br i1 %has.axis, label %multiply, label %next
multiply:
  %length.address = getelementptr i64, ptr %shape, i64 %axis
  %length = load i64, ptr %length.address
  %product = mul i64 %bytes, %length
  %next.axis = add i64 %axis, 1
  br label %measure
next:
  call void @prefer_huge_pages(ptr %data, i64 %bytes)
  %following = add i64 %number, 1
  br label %look
done:
  ret void
}

; The scratch memory has room to be aligned.
define internal ptr @execute(%Frame %frame, %Header %header, ptr %kernel, ptr %memory) {
entry:
  %api = extractvalue %Frame %frame, 2
  %job = call ptr @calloc(i64 1, i64 104)
  %failed = icmp eq ptr %job, null
  br i1 %failed, label %out.of.memory, label %fill
out.of.memory:
  %memory.error = call ptr @error(ptr %api, ptr @no_memory, i32 8)
  ret ptr %memory.error
fill:
  %context = extractvalue %Frame %frame, 3
  %operands = extractvalue %Frame %frame, 5, 4
  %results = extractvalue %Frame %frame, 6, 4
  %data = ptrtoint ptr %memory to i64
  %raised = add i64 %data, 63
  %aligned = and i64 %raised, -64
  %scratch = inttoptr i64 %aligned to ptr
  %problems = extractvalue %Header %header, 2
  %run = extractvalue %Header %header, 3
  %workers = extractvalue %Header %header, 4
  %bytes = extractvalue %Header %header, 5
  %all.bytes = mul i64 %bytes, %workers
  call void @prefer_huge_pages(ptr %scratch, i64 %all.bytes)
  %earlier = call i64 @interrupts_before(ptr %api, ptr %context)
  %job.1 = insertvalue %Job zeroinitializer, i64 %problems, 1
  %job.2 = insertvalue %Job %job.1, i64 %run, 2
  %job.3 = insertvalue %Job %job.2, i64 1, 3
  %job.4 = insertvalue %Job %job.3, i64 %bytes, 7
  %job.5 = insertvalue %Job %job.4, i64 %earlier, 8
  %job.6 = insertvalue %Job %job.5, ptr %kernel, 9
  %job.7 = insertvalue %Job %job.6, ptr %operands, 10
  %job.8 = insertvalue %Job %job.7, ptr %results, 11
  %job.9 = insertvalue %Job %job.8, ptr %scratch, 12
  store %Job %job.9, ptr %job
  br label %recruit
recruit:
  %started = phi i64 [1, %fill], [%one.more, %ask]
  %short = icmp slt i64 %started, %workers
  br i1 %short, label %ask, label %solve
ask:
  %taken = call i1 @schedule_helper(ptr %api, ptr %context, ptr %job)
  %one.more = add i64 %started, 1
  br i1 %taken, label %recruit, label %solve
solve:
  call void @work(ptr %job, i64 0)
  %closed = getelementptr %Job, ptr %job, i64 0, i32 6
  store atomic i64 1, ptr %closed seq_cst, align 8
  %active.address = getelementptr %Job, ptr %job, i64 0, i32 4
  br label %check
check:
  %active = load atomic i64, ptr %active.address seq_cst, align 8
  %alone = icmp eq i64 %active, 0
  br i1 %alone, label %finish, label %wait
wait:
  call i32 @jaxcon.yield()
  br label %check
finish:
  call void @release_job(ptr %job)
  %later = load volatile i64, ptr @interrupts
  %complete = icmp eq i64 %later, %earlier
  br i1 %complete, label %succeed, label %cancel
succeed:
  ret ptr null
cancel:
  %cancelled = call ptr @error(ptr %api, ptr @interrupted, i32 1)
  ret ptr %cancelled
}

define internal ptr @result(%Frame %frame, i64 %number) {
  %results = extractvalue %Frame %frame, 6, 4
  %buffer.address = getelementptr ptr, ptr %results, i64 %number
  %buffer = load ptr, ptr %buffer.address
  %data.address = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %data.address
  ret ptr %data
}

; Counts no further than it is asked to.
define internal i64 @count_open(ptr %statuses, i64 %problems, i64 %most) {
entry:
  br label %look
look:
  %number = phi i64 [0, %entry], [%following, %look]
  %before = phi i64 [0, %entry], [%count, %look]
  %address = getelementptr i32, ptr %statuses, i64 %number
  %status = load i32, ptr %address
  %is.open = icmp ne i32 %status, 0
  %added = zext i1 %is.open to i64
  %count = add i64 %before, %added
  %following = add i64 %number, 1
  %more = icmp ult i64 %following, %problems
  %few = icmp ult i64 %count, %most
  %goes.on = and i1 %more, %few
  br i1 %goes.on, label %look, label %done
done:
  ret i64 %count
}

; A first kernel's scratch memory is its last result. A later one may need far more, and seldom
; has a problem to solve, so it takes memory and threads only for the problems that are open.
define internal ptr @launch(%Frame %frame, %Header %header, ptr %kernel) {
entry:
  %marks = extractvalue %Header %header, 6
  %is.first = icmp slt i64 %marks, 0
  br i1 %is.first, label %first, label %later
first:
  %result.count = extractvalue %Frame %frame, 6, 2
  %last = sub i64 %result.count, 1
  %results = extractvalue %Frame %frame, 6, 4
  call void @prefer_huge_results(ptr %results, i64 %last)
  %given = call ptr @result(%Frame %frame, i64 %last)
  %first.outcome = call ptr @execute(%Frame %frame, %Header %header, ptr %kernel, ptr %given)
  ret ptr %first.outcome
later:
  %statuses = call ptr @result(%Frame %frame, i64 %marks)
  %problems = extractvalue %Header %header, 2
  %most = extractvalue %Header %header, 4
  %workers = call i64 @count_open(ptr %statuses, i64 %problems, i64 %most)
  %settled = icmp eq i64 %workers, 0
  br i1 %settled, label %skip, label %allocate
skip:
  ret ptr null
allocate:
  %bytes = extractvalue %Header %header, 5
  %needed = mul i64 %bytes, %workers
  %padded = add i64 %needed, 64
  %memory = call ptr @malloc(i64 %padded)
  %failed = icmp eq ptr %memory, null
  br i1 %failed, label %out.of.memory, label %solve
out.of.memory:
  %api = extractvalue %Frame %frame, 2
  %error = call ptr @error(ptr %api, ptr @no_memory, i32 8)
  ret ptr %error
solve:
  %fewer = insertvalue %Header %header, i64 %workers, 4
  %outcome = call ptr @execute(%Frame %frame, %Header %fewer, ptr %kernel, ptr %memory)
  call void @free(ptr %memory)
  ret ptr %outcome
}

define ptr @handler(ptr %frame.address) {
entry:
  %extension.address = getelementptr %Frame, ptr %frame.address, i64 0, i32 1
  %extension = load ptr, ptr %extension.address
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %call, label %inspect
inspect:
  %type.address = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type.address
  %asks.for.metadata = icmp eq i32 %type, 1
  br i1 %asks.for.metadata, label %describe, label %call
describe:
  %metadata.address = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.address
  %version = getelementptr i8, ptr %metadata, i64 8
  store { %Version, i32 } { %Version { i64 24, ptr null, i32 $MAJOR, i32 $MINOR }, i32 0 }, ptr %version
  ret ptr null
call:
  %frame = load %Frame, ptr %frame.address
  %attributes = extractvalue %Frame %frame, 7, 5
  %span.address = load ptr, ptr %attributes
  %span = load { ptr, i64 }, ptr %span.address
  %header = extractvalue { ptr, i64 } %span, 0
  %length = extractvalue { ptr, i64 } %span, 1
  br label %find
find:
  %slot = call ptr @acquire_slot(ptr %header)
  %missing = icmp eq ptr %slot, null
  br i1 %missing, label %fetch, label %run
fetch:
  %load = load ptr, ptr @load
  %loaded = call i32 %load(ptr %header, i64 %length)
  %worked = icmp eq i32 %loaded, 1
  br i1 %worked, label %find, label %fail
fail:
  %api = extractvalue %Frame %frame, 2
  %error = call ptr @error(ptr %api, ptr @cannot_load, i32 13)
  ret ptr %error
run:
  %kernel.address = getelementptr %Slot, ptr %slot, i64 0, i32 2
  %kernel = load ptr, ptr %kernel.address
  %fields = load %Header, ptr %header, align 1
  %outcome = call ptr @launch(%Frame %frame, %Header %fields, ptr %kernel)
  call void @release_slot(ptr %slot)
  ret ptr %outcome
}
