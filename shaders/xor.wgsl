// What the methods of folding by XOR share. A task has eight rows of bits. Each of the eight sums is
// the XOR of the slots that its row picks, and each output is a weighted mix of those sums.
//
// At `task.rows` stand the numbers of the eight rows, and then eight bytes of weights for each output.
// The bits may be secret, so nothing branches on them. The weights are public.

// Where rows `first..first + 4` start.
fn four_bit_rows(task: Task, first: u32) -> vec4u {
    return vec4u(
        row_start(task, first), row_start(task, first + 1u),
        row_start(task, first + 2u), row_start(task, first + 3u),
    );
}

// Each row's word that holds its bit for `input`.
fn four_words(rows: vec4u, input: u32) -> vec4u {
    let at = rows + input / 32u;
    return vec4u(coefficients[at.x], coefficients[at.y], coefficients[at.z], coefficients[at.w]);
}

// Inputs are taken in aligned fours, which may reach beyond the task's inputs at either end.
fn input_or_zero(task: Task, place: Place, input: u32) -> vec4u {
    let inside = clamp(input, task.first, task.end - 1u);
    return select(vec4u(), read_input(task, place, inside), inside == input);
}

// All ones in each component whose lowest bit is set.
fn masks_of(words: vec4u) -> vec4u {
    return vec4u(0u) - (words & vec4u(1u));
}

// The XOR of the sums whose weight, a byte of `weights`, has `bit` set.
fn sums_with_bit(weights: vec2u, bit: u32) -> vec4u {
    let shifts = vec4u(0u, 8u, 16u, 24u) + bit;
    let low = masks_of(weights.xxxx >> shifts);
    let high = masks_of(weights.yyyy >> shifts);
    return (sums[0] & low.xxxx) ^ (sums[1] & low.yyyy) ^ (sums[2] & low.zzzz) ^ (sums[3] & low.wwww)
        ^ (sums[4] & high.xxxx) ^ (sums[5] & high.yyyy) ^ (sums[6] & high.zzzz) ^ (sums[7] & high.wwww);
}

// Mixes by Horner's rule, from the highest bit of any weight. So a key's one weight of 1 takes one step.
fn write_mixes(task: Task, place: Place) {
    for (var output = 0u; output < task.height; output++) {
        let at = task.rows + 8u + 2u * output;
        let weights = vec2u(code[at], code[at + 1u]);
        let four = weights.x | weights.y;
        let two = four | (four >> 16u);
        var mixed = vec4u();
        for (var bits = 32u - countLeadingZeros((two | (two >> 8u)) & 0xffu); bits > 0u; bits--) {
            mixed = twice(mixed) ^ sums_with_bit(weights, bits - 1u);
        }
        write_output(task, place, output, mixed);
    }
}
