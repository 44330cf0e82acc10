// The baseline: a matrix product as one would first write it. An invocation makes one word of one
// output, a byte at a time, from tables of logarithms and powers.

override INPUTS: u32;
override WORDS: u32;

struct Tables {
    logarithms: array<u32, 256>,
    // Twice over, so that a sum of two logarithms needs no reduction.
    powers: array<u32, 512>,
    matrix: array<u32>,
}

@group(0) @binding(0) var<storage, read> tables: Tables;
@group(0) @binding(1) var<storage, read> inputs: array<u32>;
@group(0) @binding(2) var<storage, read_write> outputs: array<u32>;

fn multiply(a: u32, b: u32) -> u32 {
    if a == 0u || b == 0u {
        return 0u;
    }
    return tables.powers[tables.logarithms[a] + tables.logarithms[b]];
}

@compute @workgroup_size(256)
fn main(@builtin(global_invocation_id) id: vec3u) {
    var sum = 0u;
    for (var input = 0u; input < INPUTS; input++) {
        let coefficient = tables.matrix[id.y * INPUTS + input];
        let word = inputs[input * WORDS + id.x];
        for (var shift = 0u; shift < 32u; shift += 8u) {
            sum ^= multiply(coefficient, (word >> shift) & 0xffu) << shift;
        }
    }
    outputs[id.y * WORDS + id.x] = sum;
}
