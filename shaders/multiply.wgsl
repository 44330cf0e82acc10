// What the methods of multiplying share. A task has a row of bytes for each of up to ROWS outputs.

// 1, 4 or 8. Every test of it folds away when the pipeline is compiled.
override ROWS: u32;

// Where the coefficients of outputs `first..first + 4` start. Outputs beyond the task's height
// repeat its last row, and are never written.
fn four_rows(task: Task, first: u32) -> vec4u {
    let last = task.height - 1u;
    return vec4u(
        row_start(task, min(first, last)), row_start(task, min(first + 1u, last)),
        row_start(task, min(first + 2u, last)), row_start(task, min(first + 3u, last)),
    );
}

// The low byte of each component is that row's coefficient for `input`. The higher bytes are
// those for the next inputs, up to a multiple of four.
fn four_coefficients(rows: vec4u, input: u32) -> vec4u {
    let at = rows + input / 4u;
    var words = vec4u(coefficients[at.x]);
    if ROWS > 1u {
        words = vec4u(words.x, coefficients[at.y], coefficients[at.z], coefficients[at.w]);
    }
    return words >> vec4u(8u * (input % 4u));
}

fn write_sums(task: Task, place: Place) {
    write_output(task, place, 0u, sums[0]);
    if ROWS > 1u {
        if task.height > 1u { write_output(task, place, 1u, sums[1]); }
        if task.height > 2u { write_output(task, place, 2u, sums[2]); }
        if task.height > 3u { write_output(task, place, 3u, sums[3]); }
    }
    if ROWS > 4u {
        if task.height > 4u { write_output(task, place, 4u, sums[4]); }
        if task.height > 5u { write_output(task, place, 5u, sums[5]); }
        if task.height > 6u { write_output(task, place, 6u, sums[6]); }
        if task.height > 7u { write_output(task, place, 7u, sums[7]); }
    }
}
