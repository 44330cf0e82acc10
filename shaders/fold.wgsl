// The fold step: the inputs are one block of each slot, and the sums are added to the workspace.
//
// Many folds add to one block, and so does each chunk of a fold's slots. XOR commutes, so atomics
// let them all run in one dispatch, and the result does not depend on their order.

@group(0) @binding(2) var<storage, read> slots: array<vec4u>;
@group(0) @binding(3) var<storage, read_write> workspace: array<atomic<u32>>;

fn input_range(chunk: u32, width: u32) -> vec2u {
    let first = chunk * dispatch.chunk_slots;
    return dispatch.first_slot + vec2u(first, min(first + dispatch.chunk_slots, dispatch.slots));
}

fn row_start(task: Task, output: u32) -> u32 {
    return code[task.rows + output] * dispatch.row_words;
}

fn read_input(task: Task, place: Place, input: u32) -> vec4u {
    let stripe = dispatch.source_start + place.stripe * dispatch.source_stripe;
    let slot = stripe + (input - dispatch.first_slot) * dispatch.source_slot;
    return slots[slot + task.inputs * dispatch.source_block + place.column];
}

fn write_output(task: Task, place: Place, output: u32, sum: vec4u) {
    let block = place.stripe * dispatch.sink_stripe + code[task.outputs + output] * dispatch.columns;
    let at = 4u * (block + place.column);
    atomicXor(&workspace[at], sum.x);
    atomicXor(&workspace[at + 1u], sum.y);
    atomicXor(&workspace[at + 2u], sum.z);
    atomicXor(&workspace[at + 3u], sum.w);
}
