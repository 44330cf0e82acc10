// Folds by XOR, adding each input to each sum under a mask. It serves a few rounds, which have too
// few rows to repay tables.

// Adds `data` to the sums whose row, in `low_bits` or `high_bits`, has `bit` set.
fn add_input(data: vec4u, low_bits: vec4u, high_bits: vec4u, bit: u32) {
    let low = masks_of(low_bits >> vec4u(bit));
    let high = masks_of(high_bits >> vec4u(bit));
    sums[0] ^= data & low.xxxx;
    sums[1] ^= data & low.yyyy;
    sums[2] ^= data & low.zzzz;
    sums[3] ^= data & low.wwww;
    sums[4] ^= data & high.xxxx;
    sums[5] ^= data & high.yyyy;
    sums[6] ^= data & high.zzzz;
    sums[7] ^= data & high.wwww;
}

fn compute(task: Task, place: Place) {
    let low_rows = four_bit_rows(task, 0u);
    let high_rows = four_bit_rows(task, 4u);

    var input = task.first & ~3u;
    while input < task.end {
        let low_bits = four_words(low_rows, input);
        let high_bits = four_words(high_rows, input);
        for (let word_end = min(task.end, (input | 31u) + 1u); input < word_end; input += 4u) {
            // There is little arithmetic to hide a load behind, so four are under way at once.
            let a = input_or_zero(task, place, input);
            let b = input_or_zero(task, place, input + 1u);
            let c = input_or_zero(task, place, input + 2u);
            let d = input_or_zero(task, place, input + 3u);
            let bit = input % 32u;
            add_input(a, low_bits, high_bits, bit);
            add_input(b, low_bits, high_bits, bit + 1u);
            add_input(c, low_bits, high_bits, bit + 2u);
            add_input(d, low_bits, high_bits, bit + 3u);
        }
    }
    write_mixes(task, place);
}
