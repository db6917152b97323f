// Runs decoded PTX (see ptx.py): program after program, and within one, warp after warp from barrier to barrier.
// A race does not depend on that order, because it is found from who touched an address since the last barrier.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <map>
#include <memory>
#include <tuple>
#include <type_traits>
#include <unordered_map>
#include <vector>

using u8 = uint8_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s64 = int64_t;
#define EACH_LANE for (int l = 0; l < 32; l++)

enum Operation {
  MOV, ADD, SUB, MUL, MAD, FMA, DIV, REM, NEG, ABS, MIN, MAX, AND, OR, XOR, NOT, SHL, SHR, BFE, SELP, SETP, CVT, EX2,
  SQRT, RSQRT, SHFL, REDUX, LD, ST, ATOM, LDMATRIX, STMATRIX, BRA, BRX, BAR, WARP_BAR, RET
};
enum Type { PRED, U8, U16, U32, U64, S8, S16, S32, S64, F32 };
enum Mode { PLAIN, WIDE, HI, EQ, NE, LT, LE, GT, GE, NUM, IS_NAN, BFLY, IDX, SUM, LEAST, MOST, UNION, TRUNCATE, FLOOR };
enum Fault { RACE_IN_PROGRAM, RACE_BETWEEN_PROGRAMS, BAD_ADDRESS, MISALIGNED, DIVERGED };
enum Access { READ, WRITE, ATOMIC };
constexpr int BYTES[] = {1, 1, 2, 4, 8, 1, 2, 4, 8, 4};
constexpr int BRANCH_CYCLES = 8, BARRIER_CYCLES = 20, ISSUED_A_CYCLE = 4;
constexpr int FINISHED = -1, FAILED = -2, MANY = -1;

struct Instruction {
  int operation, type, result_type, mode, unordered, shared, guard, negated, line, latency, offset, values;
  int out[4], sources[5];
};

struct Launch {  // all int64, as simulator.py fills it
  const Instruction *code;
  const int *jumps;
  const u64 *registers;
  s64 register_count;
  const u64 *regions;  // each one's first address and its end
  s64 region_count, grid[3], warps, shared_bytes, find_races;
  s64 *faults;  // rows of kind, shared, earlier line, line
  s64 fault_room, fault_count, instructions, longest_cycles;
};

struct alignas(64) Register { u64 lane[32]; };

struct Warp {
  std::vector<Register> r;
  std::vector<u64> ready;  // the cycle at which each register can be used
  int pc;
  u64 clock, issued, interval;  // `interval` counts barriers, those of this warp alone too
};

// The last access of one kind to a cell of memory.
struct Mark {
  u64 interval = 0, warp_interval = 0;
  int program = 0, thread = 0, line = 0;
  u32 warps = 0;
};
struct Cell { Mark by[3]; };

template <class T> T get(u64 bits) { T value; memcpy(&value, &bits, sizeof value); return value; }
template <class T> u64 put(T value) { u64 bits = 0; memcpy(&bits, &value, sizeof value); return bits; }

template <class F> void with_type(int type, F f) {
  switch (type) {
    case PRED: case U8: return f(u8());
    case U16: return f(uint16_t());
    case U32: return f(u32());
    case U64: return f(u64());
    case S8: return f(int8_t());
    case S16: return f(int16_t());
    case S32: return f(int32_t());
    case S64: return f(s64());
    case F32: return f(float());
  }
}

#define GIVE(value)                                                      \
  EACH_LANE {                                                            \
    [[maybe_unused]] T a = get<T>(x[l]), b = get<T>(y[l]), c = get<T>(z[l]); \
    out[l] = put(value);                                                 \
  }                                                                      \
  return

template <class T> void compare(const Instruction &in, const u64 *x, const u64 *y, const u64 *z, u64 *out) {
  bool nan = in.unordered;
  switch (in.mode) {
    case EQ: GIVE(a == b || (nan && (a != a || b != b)));
    case NE: GIVE(a < b || a > b || (nan && (a != a || b != b)));
    case LT: GIVE(nan ? !(a >= b) : a < b);
    case LE: GIVE(nan ? !(a > b) : a <= b);
    case GT: GIVE(nan ? !(a <= b) : a > b);
    case GE: GIVE(nan ? !(a < b) : a >= b);
    case NUM: GIVE(a == a && b == b);
    case IS_NAN: GIVE(a != a || b != b);
  }
}

template <class T> void compute(const Instruction &in, const u64 *x, const u64 *y, const u64 *z, u64 *out) {
  constexpr u32 bits = 8 * sizeof(T);
  switch (in.operation) {
    case MOV: GIVE(in.type == PRED ? T(x[l] & 1) : a);
    case ADD: GIVE(T(a + b));
    case SUB: GIVE(T(a - b));
    case NEG: GIVE(T(-a));
    case SELP: GIVE(z[l] & 1 ? a : b);
    case SETP: return compare<T>(in, x, y, z, out);
  }
  if constexpr (std::is_floating_point_v<T>) {
    switch (in.operation) {
      case MUL: GIVE(a * b);
      case FMA: GIVE(std::fma(a, b, c));
      case DIV: GIVE(a / b);
      case ABS: GIVE(std::fabs(a));
      case MIN: GIVE(b < a || a != a ? b : a);
      case MAX: GIVE(b > a || a != a ? b : a);
      case EX2: GIVE(std::exp2(a));
      case SQRT: GIVE(std::sqrt(a));
      case RSQRT: GIVE(1 / std::sqrt(a));
    }
  } else {
    using Wide = std::conditional_t<std::is_signed_v<T>, s64, u64>;
    using Huge = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
    switch (in.operation) {
      case MUL:
        if (in.mode == HI) { GIVE(T(Huge(a) * b >> bits)); }
        GIVE(Wide(a) * b);
      case MAD: GIVE(u64(Wide(a) * b) + z[l]);
      case DIV: GIVE(T(b ? a / Huge(b) : 0));
      case REM: GIVE(T(b ? a % Huge(b) : 0));
      case ABS: GIVE(T(a < 0 ? -a : a));
      case MIN: GIVE(std::min(a, b));
      case MAX: GIVE(std::max(a, b));
      case AND: GIVE(T(a & b));
      case OR: GIVE(T(a | b));
      case XOR: GIVE(T((a ^ b) & (in.type == PRED ? 1 : -1)));
      case NOT: GIVE(T(in.type == PRED ? !a : ~a));
      case SHL: GIVE(T(u32(y[l]) >= bits ? 0 : u64(a) << u32(y[l])));
      case SHR: GIVE(T(u32(y[l]) >= bits ? -(a < 0) : a >> u32(y[l])));
      case BFE: GIVE(T(T(u64(a) << (bits - u32(y[l]) - u32(z[l]))) >> (bits - u32(z[l]))));
    }
  }
}

template <class From, class To> void convert(int mode, const u64 *x, u64 *out) {
  EACH_LANE {
    From value = get<From>(x[l]);
    if constexpr (std::is_floating_point_v<From>) value = mode == FLOOR ? std::floor(value) : mode == TRUNCATE ? std::trunc(value) : value;
    if constexpr (std::is_floating_point_v<To>) out[l] = put(To(value));
    else out[l] = u64(s64(To(value)));
  }
}

template <class T> T combine(int mode, T old, T value) {
  if constexpr (std::is_integral_v<T>) if (mode == UNION) return old | value;
  return mode == SUM ? T(old + value) : mode == LEAST ? std::min(old, value) : std::max(old, value);
}

class Machine {
  Launch &launch;
  std::vector<Warp> warps;
  std::vector<u8> shared;
  std::vector<Cell> shared_cells;                            // a cell for each byte
  std::unordered_map<u64, std::unique_ptr<Cell[]>> pages;    // of global memory: a cell for each four bytes
  std::map<std::tuple<int, int, int, int>, bool> faults;
  u64 interval = 0;
  int program = 0, region = 0;

  void fault(Fault kind, const Instruction &in, int earlier) { faults[{kind, in.shared, earlier, in.line}] = true; }

  Cell &cell(bool is_shared, u64 address) {
    if (is_shared) return shared_cells[address];
    auto &page = pages[address >> 10];
    if (!page) page.reset(new Cell[256]);
    return page[address >> 2 & 255];
  }

  // Two accesses race if nothing orders them, unless both read or both are atomic. Storing what is there is harmless.
  void watch(const Instruction &in, Cell &cell, Access access, int thread, bool changes) {
    u32 own_warp = 1u << thread / 32;
    u64 warp_interval = warps[thread / 32].interval;
    for (int kind : {READ, WRITE, ATOMIC}) {
      const Mark &mark = cell.by[kind];
      if (!mark.program || (kind == access && (access != WRITE || !changes))) continue;
      if (!in.shared && mark.program != program) fault(RACE_BETWEEN_PROGRAMS, in, mark.line);
      bool in_warp = mark.warp_interval == warp_interval && mark.thread != thread;
      if (mark.interval == interval && (mark.warps & ~own_warp || in_warp)) fault(RACE_IN_PROGRAM, in, mark.line);
    }
    Mark &mark = cell.by[access];
    bool same_interval = mark.interval == interval;
    mark.thread = same_interval && mark.warp_interval == warp_interval && mark.thread != thread ? MANY : thread;
    mark.warps = own_warp | (same_interval ? mark.warps : 0);
    mark.program = mark.program && mark.program != program ? MANY : program;
    mark.interval = interval, mark.warp_interval = warp_interval, mark.line = in.line;
  }

  bool is_mapped(u64 address, int size) {
    for (int tries = 0; tries < launch.region_count; tries++) {
      if (address >= launch.regions[2 * region] && address + size <= launch.regions[2 * region + 1]) return true;
      region = region + 1 < launch.region_count ? region + 1 : 0;
    }
    return false;
  }

  // The memory at a checked address, or null. `stored` is what a write is about to put there.
  u8 *reach(const Instruction &in, u64 address, int size, Access access, int thread, const u8 *stored = nullptr) {
    if (in.shared) address = u32(address);
    if (in.shared ? address + size > shared.size() : !is_mapped(address, size)) return fault(BAD_ADDRESS, in, in.line), nullptr;
    if (address & (size - 1)) fault(MISALIGNED, in, in.line);
    u8 *memory = in.shared ? &shared[address] : reinterpret_cast<u8 *>(address);
    for (int k = 0; launch.find_races && k < size; k += in.shared ? 1 : 4)
      watch(in, cell(in.shared, address + k), access, thread, stored && memcmp(memory, stored, size));
    return memory;
  }

  template <class T> void transfer(const Instruction &in, Warp &warp, int first_thread, u32 active) {
    const u64 *addresses = warp.r[in.sources[0]].lane;
    int size = sizeof(T) * in.values;
    EACH_LANE {
      if (!(active >> l & 1)) continue;
      T values[4];
      u64 address = addresses[l] + in.offset;
      if (in.operation == LD) {
        if (u8 *memory = reach(in, address, size, READ, first_thread + l))
          for (int k = 0; k < in.values; k++) {
            T value = reinterpret_cast<T *>(memory)[k];
            warp.r[in.out[k]].lane[l] = std::is_integral_v<T> ? u64(s64(value)) : put(value);
          }
        continue;
      }
      for (int k = 0; k < in.values; k++) values[k] = get<T>(warp.r[in.sources[1 + k]].lane[l]);
      if (in.operation == ST) {
        if (u8 *memory = reach(in, address, size, WRITE, first_thread + l, reinterpret_cast<u8 *>(values))) memcpy(memory, values, size);
      } else if (T *memory = reinterpret_cast<T *>(reach(in, address, size, ATOMIC, first_thread + l))) {
        warp.r[in.out[0]].lane[l] = put(*memory);
        *memory = combine(in.mode, *memory, values[0]);
      }
    }
  }

  // Each matrix has eight rows of 16 bytes, whose addresses eight lanes hold. Four lanes share a row.
  void transfer_matrices(const Instruction &in, Warp &warp, int first_thread) {
    Register rows = warp.r[in.sources[0]];
    warp.interval++;
    for (int k = 0; k < in.values; k++) EACH_LANE {
      u64 address = rows.lane[8 * k + l / 4] + in.offset + 4 * (l % 4);
      bool loads = in.operation == LDMATRIX;
      u8 *value = reinterpret_cast<u8 *>(&warp.r[loads ? in.out[k] : in.sources[1 + k]].lane[l]);
      if (u8 *memory = reach(in, address, 4, loads ? READ : WRITE, first_thread + l, loads ? nullptr : value))
        loads ? memcpy(value, memory, 4) : memcpy(memory, value, 4);
    }
  }

  void calculate(const Instruction &in, Warp &warp, u32 active) {
    auto source = [&](int k) { return warp.r[std::max(in.sources[k], 0)].lane; };
    const u64 *x = source(0), *y = source(1), *z = source(2);
    Register result;
    u64 *out = result.lane;
    if (in.operation == SHFL) {
      EACH_LANE out[l] = x[(in.mode == BFLY ? l ^ y[l] : y[l]) & 31];
    } else with_type(in.type, [&](auto from) {
      using T = decltype(from);
      if (in.operation == CVT) return with_type(in.result_type, [&](auto to) { convert<T, decltype(to)>(in.mode, x, out); });
      if (in.operation != REDUX) return compute<T>(in, x, y, z, out);
      T total = get<T>(x[0]);
      for (int l = 1; l < 32; l++) total = combine(in.mode, total, get<T>(x[l]));
      EACH_LANE out[l] = put(total);
    });
    if (active == ~0u) warp.r[in.out[0]] = result;
    else EACH_LANE if (active >> l & 1) warp.r[in.out[0]].lane[l] = out[l];
  }

  // The time follows the data: an instruction starts when its operands are ready, and the last branch is decided.
  void account(const Instruction &in, Warp &warp, u64 &finish) {
    u64 start = in.guard < 0 ? warp.clock : std::max(warp.clock, warp.ready[in.guard]);
    for (int k = 0; k < 5 && in.sources[k] >= 0; k++) start = std::max(start, warp.ready[in.sources[k]]);
    for (int k = 0; k < 4 && in.out[k] >= 0; k++) warp.ready[in.out[k]] = start + in.latency;
    if (in.operation == BRA || in.operation == BRX) warp.clock = start + BRANCH_CYCLES;
    if (in.out[0] < 0) finish = std::max(finish, start);
    warp.issued += in.latency > 0;
  }

  // Run to the next barrier, and return its place.
  int advance(Warp &warp, int first_thread, u64 &finish) {
    while (true) {
      const Instruction &in = launch.code[warp.pc++];
      u32 active = ~0u;
      if (in.guard >= 0) {
        active = 0;
        EACH_LANE active |= u32(warp.r[in.guard].lane[l] & 1) << l;
        if (in.negated) active = ~active;
      }
      account(in, warp, finish);
      if (in.operation >= BRA && active && ~active) return fault(DIVERGED, in, in.line), FAILED;
      if (!active) continue;
      switch (in.operation) {
        case RET: return FINISHED;
        case BAR: return warp.pc;
        case WARP_BAR: warp.interval++; break;
        case BRA: warp.pc = in.offset; break;
        case BRX: warp.pc = launch.jumps[in.offset + u32(warp.r[in.sources[0]].lane[0])]; break;
        case LDMATRIX: case STMATRIX: transfer_matrices(in, warp, first_thread); break;
        case LD: case ST: case ATOM:
          with_type(in.type, [&](auto type) { transfer<decltype(type)>(in, warp, first_thread, active); });
          break;
        default: calculate(in, warp, active);
      }
    }
  }

  void run_program(const s64 (&place)[3]) {
    program++;
    std::fill(shared.begin(), shared.end(), 0xff);
    for (int w = 0; w < launch.warps; w++) {
      Warp &warp = warps[w];
      EACH_LANE {
        warp.r[0].lane[l] = 32 * w + l, warp.r[1].lane[l] = l;
        for (int axis = 0; axis < 3; axis++) warp.r[2 + axis].lane[l] = place[axis], warp.r[5 + axis].lane[l] = launch.grid[axis];
      }
      std::fill(warp.ready.begin(), warp.ready.end(), 0);
      warp.pc = 0;
    }
    u64 now = 0;
    for (int reached = 0; reached >= 0;) {
      u64 finish = now, issued = 0;
      interval++;
      for (int w = 0; w < launch.warps; w++) {
        warps[w].clock = now, warps[w].issued = 0;
        int barrier = advance(warps[w], 32 * w, finish);
        if (w && barrier != reached) fault(DIVERGED, launch.code[warps[w].pc - 1], 0), barrier = FAILED;
        reached = barrier;
        issued += warps[w].issued;
      }
      launch.instructions += issued;
      now = std::max(finish, now + issued / ISSUED_A_CYCLE) + BARRIER_CYCLES;
    }
    launch.longest_cycles = std::max<s64>(launch.longest_cycles, now);
  }

 public:
  explicit Machine(Launch &launch)
      : launch(launch), warps(launch.warps), shared(launch.shared_bytes), shared_cells(launch.find_races ? launch.shared_bytes : 0) {
    for (Warp &warp : warps) {
      warp.r.resize(launch.register_count), warp.ready.resize(launch.register_count), warp.interval = 0;
      for (int k = 0; k < launch.register_count; k++) EACH_LANE warp.r[k].lane[l] = launch.registers[k];
    }
  }

  void run() {
    for (s64 z = 0; z < launch.grid[2]; z++)
      for (s64 y = 0; y < launch.grid[1]; y++)
        for (s64 x = 0; x < launch.grid[0]; x++) run_program({x, y, z});
    for (auto &[found, _] : faults) {
      if (launch.fault_count == launch.fault_room) break;
      s64 *row = launch.faults + 4 * launch.fault_count++;
      std::tie(row[0], row[1], row[2], row[3]) = found;
    }
  }
};

extern "C" void run(Launch *launch) { Machine(*launch).run(); }
