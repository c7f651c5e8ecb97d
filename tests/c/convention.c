/* A program whose default convention is not cdecl: the Wine rig builds it with -mrtd, like /Gz.
 * Where the header leaves the convention out, each call moves the stack, and the loop overflows it. */

#include <benchbus.h>

static int frames;

static void BBUS_CALL count(bbus_handle device, const bbus_can_frame *frame, void *user) {
    (void)device, (void)user;
    __atomic_add_fetch(&frames, frame->id == 0x123, __ATOMIC_SEQ_CST);
}

int BBUS_CALL main(void) {
    const bbus_can_frame frame = {0, 0x123, 0, 0, 0, {0}};
    bbus_handle device;
    if (bbus_open("external:a", &device) || bbus_can_start(device, 500000, 0)) return 1;
    for (int i = 0; i < 1000000; i++) bbus_get_version(0, 0, 0);
    if (bbus_can_set_callback(device, count, 0) || bbus_external_feed(device, &frame, 1)) return 1;
    while (!__atomic_load_n(&frames, __ATOMIC_SEQ_CST)) continue;
    return bbus_close(device) != BBUS_OK;
}
