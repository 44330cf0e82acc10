// Folds by XOR, adding each input to each sum under a mask. It serves a few rounds, which have too
// few rows to repay tables.

fn compute(task: Task, place: Place) {
    let low_rows = four_bit_rows(task, 0u);
    let high_rows = four_bit_rows(task, 4u);

    var input = task.first;
    while input < task.end {
        var low_bits = four_words(low_rows, input) >> vec4u(input % 32u);
        var high_bits = four_words(high_rows, input) >> vec4u(input % 32u);
        for (let word_end = min(task.end, (input | 31u) + 1u); input < word_end; input++) {
            let data = read_input(task, place, input);
            let low = masks_of(low_bits);
            let high = masks_of(high_bits);
            sums[0] ^= data & low.xxxx;
            sums[1] ^= data & low.yyyy;
            sums[2] ^= data & low.zzzz;
            sums[3] ^= data & low.wwww;
            sums[4] ^= data & high.xxxx;
            sums[5] ^= data & high.yyyy;
            sums[6] ^= data & high.zzzz;
            sums[7] ^= data & high.wwww;
            low_bits >>= vec4u(1u);
            high_bits >>= vec4u(1u);
        }
    }
    write_mixes(task, place);
}
