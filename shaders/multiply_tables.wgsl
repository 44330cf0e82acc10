// Multiplies by tables in workgroup memory. Each input has a table for each nibble of a byte, and an
// entry holds the products for all eight outputs, so two look-ups make eight multiplications. A table
// is 128 bytes, one word in each of 32 banks: look-ups do not conflict, whatever the data.
//
// The invocations of a workgroup share a task: `dispatch.span` is a multiple of WORKGROUP.

// The inputs whose tables are held at once. Eight invocations build each input's two.
const TABLED = WORKGROUP / 8u;

var<workgroup> tables: array<vec2u, 32u * TABLED>;

// Element b, component w: byte j is the sum for output j (low) or 4 + j (high) at byte b of word w.
var<private> low_sums: array<vec4u, 4>;
var<private> high_sums: array<vec4u, 4>;

fn low_bytes(words: vec4u) -> u32 {
    let bytes = (words & vec4u(0xffu)) << vec4u(0u, 8u, 16u, 24u);
    return bytes.x | bytes.y | bytes.z | bytes.w;
}

// Writes entries `4 * part..4 * part + 4` of the 32 that belong to `input`, which start at `table`.
fn build(task: Task, input: u32, table: u32, part: u32) {
    var factors = vec2u(low_bytes(four_coefficients(four_rows(task, 0u), input)), 0u);
    if ROWS > 4u {
        factors.y = low_bytes(four_coefficients(four_rows(task, 4u), input));
    }
    // The factors times 1 (xy) and 16 (zw), for the low and the high nibble.
    let both = vec4u(factors, twice(twice(twice(twice(factors.xyxy)))).xy);
    let by1 = select(both.xyxy, both.zwzw, part >= 4u);
    let by2 = twice(by1);
    let by4 = twice(by2);
    let by8 = twice(by4);
    let base = select(vec4u(), by4, (part & 1u) != 0u) ^ select(vec4u(), by8, (part & 2u) != 0u);
    let at = table + 4u * part;
    tables[at] = base.xy;
    tables[at + 1u] = (base ^ by1).xy;
    tables[at + 2u] = (base ^ by2).xy;
    tables[at + 3u] = (base ^ by1 ^ by2).xy;
}

struct Products {
    low: vec4u,
    high: vec4u,
}

// The products of the low byte of each word.
fn look_up(table: u32, words: vec4u) -> Products {
    let low = table + (words & vec4u(15u));
    let high = table + 16u + ((words >> vec4u(4u)) & vec4u(15u));
    let x = tables[low.x] ^ tables[high.x];
    let y = tables[low.y] ^ tables[high.y];
    let z = tables[low.z] ^ tables[high.z];
    let w = tables[low.w] ^ tables[high.w];
    return Products(vec4u(x.x, y.x, z.x, w.x), vec4u(x.y, y.y, z.y, w.y));
}

fn add_input(table: u32, data: vec4u) {
    let first = look_up(table, data);
    let second = look_up(table, data >> vec4u(8u));
    let third = look_up(table, data >> vec4u(16u));
    let fourth = look_up(table, data >> vec4u(24u));
    low_sums[0] ^= first.low;
    low_sums[1] ^= second.low;
    low_sums[2] ^= third.low;
    low_sums[3] ^= fourth.low;
    if ROWS > 4u {
        high_sums[0] ^= first.high;
        high_sums[1] ^= second.high;
        high_sums[2] ^= third.high;
        high_sums[3] ^= fourth.high;
    }
}

// Gathers one output's bytes back into words.
fn transposed(packed: array<vec4u, 4>, output: u32) -> vec4u {
    let shift = vec4u(8u * output);
    let byte = vec4u(0xffu);
    return ((packed[0] >> shift) & byte)
        | (((packed[1] >> shift) & byte) << vec4u(8u))
        | (((packed[2] >> shift) & byte) << vec4u(16u))
        | ((packed[3] >> shift) << vec4u(24u));
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) member: u32) {
    let task = task_of(share_of(group.x * WORKGROUP));
    // Invocations beyond the last place still build tables and meet the barriers.
    let index = place_index(group.x * WORKGROUP) + member;
    let place = place_of(min(index, dispatch.places - 1u));

    for (var first = task.first; first < task.end; first += TABLED) {
        let count = min(TABLED, task.end - first);
        if member / 8u < count {
            build(task, first + member / 8u, 32u * (member / 8u), member % 8u);
        }
        workgroupBarrier();
        for (var i = 0u; i < count; i++) {
            add_input(32u * i, read_input(task, place, first + i));
        }
        workgroupBarrier();
    }

    if index < dispatch.places {
        sums = array(
            transposed(low_sums, 0u), transposed(low_sums, 1u),
            transposed(low_sums, 2u), transposed(low_sums, 3u),
            transposed(high_sums, 0u), transposed(high_sums, 1u),
            transposed(high_sums, 2u), transposed(high_sums, 3u),
        );
        write_sums(task, place);
    }
    report_done(member);
}
