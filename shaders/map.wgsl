// The map step: the inputs are blocks of one slot, and the sums are that slot's lane blocks.
//
// A stripe's results lie lane by lane, and within a lane slot by slot, as the host writes them.

@group(0) @binding(2) var<storage, read> slots: array<vec4u>;
@group(0) @binding(3) var<storage, read_write> lanes: array<vec4u>;

fn input_range(chunk: u32, width: u32) -> vec2u {
    return vec2u(0u, width);
}

fn row_start(task: Task, output: u32) -> u32 {
    return task.rows + output * ((task.end + 3u) / 4u);
}

fn read_input(task: Task, place: Place, input: u32) -> vec4u {
    let stripe = dispatch.source_start + place.stripe * dispatch.source_stripe;
    let slot = stripe + place.slot * dispatch.source_slot;
    return slots[slot + code[task.inputs + input] * dispatch.source_block + place.column];
}

fn write_output(task: Task, place: Place, output: u32, sum: vec4u) {
    // The lane's first block, its length, and the output's position in it.
    let entry = task.outputs + 3u * output;
    let block = code[entry] * dispatch.slots + code[entry + 1u] * place.slot + code[entry + 2u];
    let at = place.stripe * dispatch.sink_stripe + block * dispatch.columns + place.column;
    var total = sum;
    if task.adds {
        total ^= lanes[at];
    }
    lanes[at] = total;
}
