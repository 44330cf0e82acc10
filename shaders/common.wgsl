// What every shader shares. A shader is this file, one step (fold, map or product), which says where
// the operands lie, and one method (shift or tables), which multiplies.
//
// An invocation takes one 16-byte column of one task: it reads that column of each input once, and
// keeps the sums of up to ROWS outputs in registers. Neighbouring invocations take neighbouring
// columns. Addresses count vectors of 16 bytes; offsets into `code` and `coefficients` count words.

// 1, 4 or 8. Every test of it folds away when the pipeline is compiled.
override ROWS: u32;

// These two are also in src/backend/gpu/compute.rs.
const WORKGROUP = 256u;
const FOLD_CHUNK = 64u;

// `Dispatch` in src/backend/gpu/arguments.rs describes the fields.
struct Dispatch {
    first_header: u32,
    skip: u32,
    invocations: u32,
    chunks: u32,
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
// Rows of coefficients, four to a word.
@group(0) @binding(1) var<storage, read> coefficients: array<u32>;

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

fn task_of(invocation: u32) -> Task {
    let unit = (dispatch.skip + invocation) / dispatch.span;
    let header = dispatch.first_header + 4u * (unit / dispatch.chunks);
    let shape = code[header + 3u];
    let inputs = input_range(unit % dispatch.chunks, shape >> 8u);
    return Task(
        code[header], code[header + 1u], code[header + 2u],
        shape & 0xfu, (shape & 0x10u) != 0u, inputs.x, inputs.y,
    );
}

fn place_index(invocation: u32) -> u32 {
    return (dispatch.skip + invocation) % dispatch.span;
}

fn place_of(index: u32) -> Place {
    let block = index / dispatch.columns;
    return Place(index % dispatch.columns, block % dispatch.stripes, block / dispatch.stripes);
}

// Where the coefficients of outputs `first..first + 4` start. Outputs beyond the task's height
// repeat its last row, and are never written.
fn four_rows(task: Task, first: u32) -> vec4u {
    let last = task.height - 1u;
    return vec4u(
        row_start(task, min(first, last)), row_start(task, min(first + 1u, last)),
        row_start(task, min(first + 2u, last)), row_start(task, min(first + 3u, last)),
    );
}

// The low byte of each component is that row's coefficient for `input`. The higher bytes are
// those for the next inputs, up to a multiple of four.
fn four_coefficients(rows: vec4u, input: u32) -> vec4u {
    let at = rows + input / 4u;
    var words = vec4u(coefficients[at.x]);
    if ROWS > 1u {
        words = vec4u(words.x, coefficients[at.y], coefficients[at.z], coefficients[at.w]);
    }
    return words >> vec4u(8u * (input % 4u));
}

// Multiplies sixteen field elements by x, modulo 0x11D.
fn twice(elements: vec4u) -> vec4u {
    let high = elements & vec4u(0x80808080u);
    let overflow = (high - (high >> vec4u(7u))) & vec4u(0x1d1d1d1du);
    return ((elements ^ high) << vec4u(1u)) ^ overflow;
}

// Indexed by constants alone, so that it stays in registers.
var<private> sums: array<vec4u, 8>;

fn write_sums(task: Task, place: Place) {
    write_output(task, place, 0u, sums[0]);
    if ROWS > 1u {
        if task.height > 1u { write_output(task, place, 1u, sums[1]); }
        if task.height > 2u { write_output(task, place, 2u, sums[2]); }
        if task.height > 3u { write_output(task, place, 3u, sums[3]); }
    }
    if ROWS > 4u {
        if task.height > 4u { write_output(task, place, 4u, sums[4]); }
        if task.height > 5u { write_output(task, place, 5u, sums[5]); }
        if task.height > 6u { write_output(task, place, 6u, sums[6]); }
        if task.height > 7u { write_output(task, place, 7u, sums[7]); }
    }
}
