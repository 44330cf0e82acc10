// The product step: inputs and outputs are workspace blocks. No task of a dispatch writes a block
// that another one touches.

@group(0) @binding(3) var<storage, read_write> workspace: array<vec4u>;

fn input_range(chunk: u32, width: u32) -> vec2u {
    return vec2u(0u, width);
}

fn row_start(task: Task, output: u32) -> u32 {
    return task.rows + output * ((task.end + 3u) / 4u);
}

fn address(place: Place, block: u32) -> u32 {
    return place.stripe * dispatch.sink_stripe + block * dispatch.columns + place.column;
}

fn read_input(task: Task, place: Place, input: u32) -> vec4u {
    return workspace[address(place, code[task.inputs + input])];
}

fn write_output(task: Task, place: Place, output: u32, sum: vec4u) {
    workspace[address(place, code[task.outputs + output])] ^= sum;
}
