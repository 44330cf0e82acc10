// What every shader shares. A shader is this file, one step (fold, map or product), which says where
// the operands lie, one kind of arithmetic (multiply or xor), and one of that kind's methods.
//
// An invocation takes one 16-byte column of one task, and keeps up to eight sums in registers.
// Neighbouring invocations take neighbouring columns. Addresses count vectors of 16 bytes; offsets
// into `code` and `coefficients` count words.
//
// Shaders are compiled without wgpu's loop counters, so EVERY LOOP MUST END WHATEVER THE BUFFERS HOLD:
// step a counter towards a bound that is fixed before the loop and is too small to wrap.

// Also in src/backend/gpu/arguments.rs.
const WORKGROUP = 256u;

// `Dispatch` in src/backend/gpu/arguments.rs describes the fields.
struct Dispatch {
    first_header: u32,
    skip: u32,
    invocations: u32,
    chunks: u32,
    chunk_slots: u32,
    span: u32,
    places: u32,
    columns: u32,
    stripes: u32,
    slots: u32,
    first_slot: u32,
    row_words: u32,
    source_start: u32,
    source_block: u32,
    source_slot: u32,
    source_stripe: u32,
    sink_stripe: u32,
}

var<immediate> dispatch: Dispatch;
@group(0) @binding(0) var<storage, read> code: array<u32>;
// Rows of coefficients: four bytes or 32 bits to a word.
@group(0) @binding(1) var<storage, read> coefficients: array<u32>;
@group(0) @binding(4) var<storage, read_write> workgroups_done: atomic<u32>;

// A header of `code`, as src/backend/gpu/plan.rs writes it, and the inputs that fall to us.
struct Task {
    inputs: u32,
    outputs: u32,
    rows: u32,
    height: u32,
    adds: bool,
    first: u32,
    end: u32,
}

struct Place {
    column: u32,
    stripe: u32,
    slot: u32,
}

// The invocation's task within the dispatch (x), and its chunk of that task's inputs (y).
fn share_of(invocation: u32) -> vec2u {
    let unit = (dispatch.skip + invocation) / dispatch.span;
    return vec2u(unit / dispatch.chunks, unit % dispatch.chunks);
}

fn task_of(share: vec2u) -> Task {
    let header = dispatch.first_header + 4u * share.x;
    let shape = code[header + 3u];
    let inputs = input_range(share.y, shape >> 16u);
    return Task(
        code[header], code[header + 1u], code[header + 2u],
        shape & 0xffu, (shape & 0x100u) != 0u, inputs.x, inputs.y,
    );
}

fn place_index(invocation: u32) -> u32 {
    return (dispatch.skip + invocation) % dispatch.span;
}

fn place_of(index: u32) -> Place {
    let block = index / dispatch.columns;
    return Place(index % dispatch.columns, block % dispatch.stripes, block / dispatch.stripes);
}

// Multiplies sixteen field elements by x, modulo 0x11D.
fn twice(elements: vec4u) -> vec4u {
    let high = elements & vec4u(0x80808080u);
    let overflow = (high - (high >> vec4u(7u))) & vec4u(0x1d1d1d1du);
    return ((elements ^ high) << vec4u(1u)) ^ overflow;
}

// Indexed by constants alone, so that it stays in registers.
var<private> sums: array<vec4u, 8>;

// Every invocation ends here, so that the host can tell whether the whole dispatch ran.
fn report_done(member: u32) {
    workgroupBarrier();
    if member == 0u {
        atomicAdd(&workgroups_done, 1u);
    }
}
