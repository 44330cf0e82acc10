// The entry point of the methods whose invocations share nothing, and so serve blocks of any length.

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) member: u32) {
    if id.x < dispatch.invocations {
        compute(task_of(share_of(id.x)), place_of(place_index(id.x)));
    }
    report_done(member);
}
