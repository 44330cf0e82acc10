// Multiplies by packed shift-and-XOR. Each input is doubled seven times, and each double is added to
// the outputs whose coefficient has that bit. It needs no memory but the operands.

// Adds `multiple` to the sums whose coefficient, in `low` or `high`, has `bit` set.
fn add_multiple(multiple: vec4u, low: vec4u, high: vec4u, bit: u32) {
    let low_masks = vec4u(0u) - ((low >> vec4u(bit)) & vec4u(1u));
    sums[0] ^= multiple & low_masks.xxxx;
    if ROWS > 1u {
        sums[1] ^= multiple & low_masks.yyyy;
        sums[2] ^= multiple & low_masks.zzzz;
        sums[3] ^= multiple & low_masks.wwww;
    }
    if ROWS > 4u {
        let high_masks = vec4u(0u) - ((high >> vec4u(bit)) & vec4u(1u));
        sums[4] ^= multiple & high_masks.xxxx;
        sums[5] ^= multiple & high_masks.yyyy;
        sums[6] ^= multiple & high_masks.zzzz;
        sums[7] ^= multiple & high_masks.wwww;
    }
}

fn add_input(data: vec4u, low: vec4u, high: vec4u) {
    var multiple = data;
    add_multiple(multiple, low, high, 0u);
    multiple = twice(multiple);
    add_multiple(multiple, low, high, 1u);
    multiple = twice(multiple);
    add_multiple(multiple, low, high, 2u);
    multiple = twice(multiple);
    add_multiple(multiple, low, high, 3u);
    multiple = twice(multiple);
    add_multiple(multiple, low, high, 4u);
    multiple = twice(multiple);
    add_multiple(multiple, low, high, 5u);
    multiple = twice(multiple);
    add_multiple(multiple, low, high, 6u);
    multiple = twice(multiple);
    add_multiple(multiple, low, high, 7u);
}

fn compute(task: Task, place: Place) {
    let low_rows = four_rows(task, 0u);
    let high_rows = four_rows(task, 4u);

    var input = task.first;
    while input < task.end {
        var low = four_coefficients(low_rows, input);
        var high = vec4u();
        if ROWS > 4u {
            high = four_coefficients(high_rows, input);
        }
        for (let word_end = min(task.end, (input | 3u) + 1u); input < word_end; input++) {
            add_input(read_input(task, place, input), low, high);
            low >>= vec4u(8u);
            high >>= vec4u(8u);
        }
    }
    write_sums(task, place);
}
