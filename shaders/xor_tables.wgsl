// Folds by XOR with the method of the four Russians. A workgroup tabulates the 16 XORs of each four
// inputs, and every row then picks one entry where it would have added four inputs.
//
// A workgroup takes COLUMNS columns of a team of tasks that read the same block. An entry is those
// columns side by side: 128 bytes, a word in each of 32 banks. So look-ups do not conflict, whatever
// the bits. Tasks with no outputs fill up a team, and only help to build.

// Also in src/backend/gpu/arguments.rs.
const TEAM = 32u;
const COLUMNS = WORKGROUP / TEAM;
// Eight tables serve one word of each row. They fill 16 KiB, which every device has.
const TABLES = 8u;

var<workgroup> tables: array<vec4u, TABLES * 16u * COLUMNS>;

// Writes one column of entries `4 * part..4 * part + 4`, of all those for the 32 inputs from `first`.
fn build(task: Task, place: Place, first: u32, part: u32, column: u32) {
    let input = first + (part & ~3u);
    let a = input_or_zero(task, place, input);
    let b = input_or_zero(task, place, input + 1u);
    let c = input_or_zero(task, place, input + 2u);
    let d = input_or_zero(task, place, input + 3u);
    let base = select(vec4u(), c, (part & 1u) != 0u) ^ select(vec4u(), d, (part & 2u) != 0u);
    let at = 4u * part * COLUMNS + column;
    tables[at] = base;
    tables[at + COLUMNS] = base ^ a;
    tables[at + 2u * COLUMNS] = base ^ b;
    tables[at + 3u * COLUMNS] = base ^ a ^ b;
}

fn add_entries(low_bits: vec4u, high_bits: vec4u, column: u32) {
    for (var table = 0u; table < TABLES; table++) {
        let start = 16u * table * COLUMNS + column;
        let low = start + ((low_bits >> vec4u(4u * table)) & vec4u(15u)) * COLUMNS;
        let high = start + ((high_bits >> vec4u(4u * table)) & vec4u(15u)) * COLUMNS;
        sums[0] ^= tables[low.x];
        sums[1] ^= tables[low.y];
        sums[2] ^= tables[low.z];
        sums[3] ^= tables[low.w];
        sums[4] ^= tables[high.x];
        sums[5] ^= tables[high.y];
        sums[6] ^= tables[high.z];
        sums[7] ^= tables[high.w];
    }
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) member: u32) {
    let share = share_of(group.x * WORKGROUP);
    let seat = member / COLUMNS;
    let column = member % COLUMNS;
    let task = task_of(vec2u(share.x * TEAM + seat, share.y));
    // Invocations beyond the last place still meet the barriers.
    let index = place_index(group.x * WORKGROUP) / TEAM + column;
    let place = place_of(min(index, dispatch.places - 1u));
    let low_rows = four_bit_rows(task, 0u);
    let high_rows = four_bit_rows(task, 4u);

    // These equal the task's, but a compiler can see that the whole workgroup agrees on them.
    let inputs = input_range(share.y, 0u);
    for (var first = inputs.x & ~31u; first < inputs.y; first += 32u) {
        build(task, place, first, seat, column);
        workgroupBarrier();
        if task.height > 0u {
            add_entries(four_words(low_rows, first), four_words(high_rows, first), column);
        }
        workgroupBarrier();
    }

    if index < dispatch.places {
        write_mixes(task, place);
    }
    report_done(member);
}
