/* Traffic and flashing, and pulling the cable during both. */
#include "rig.h"

#include <pthread.h>
#include <time.h>

static uint64_t counter(bbus_handle device, uint32_t which) {
    uint64_t value;
    OK(bbus_get_counter(device, which, &value));
    return value;
}

static double processor_share(void) {
    clock_t before = clock();
    double began = seconds();
    usleep(600000);
    return (double)(clock() - before) / CLOCKS_PER_SEC / (seconds() - began);
}

/* A thread that spins would never leave half of the guest's one processor free. */
static void check_idle(const char *state) {
    double share;
    UNTIL((share = processor_share()) < 0.5);
    printf("processor use while %s: %.1f%%\n", state, 100 * share);
}

void test_traffic(void) {
    plug(1, "usb2can", OURS);
    bbus_handle device = open_device("usb2can", link_of(OURS), "");
    check_idle("quiet");
    OK(bbus_can_start(device, BITRATE, 0));
    echo_frames(device, 1000);
    CHECK(counter(device, BBUS_COUNTER_LOST) == 0 && counter(device, BBUS_COUNTER_TIMEOUTS) == 0);
}

struct blocked {
    bbus_handle device;
    bbus_status status;
    double ended;
};

static void *read_until_failure(void *argument) {
    struct blocked *blocked = argument;
    bbus_can_frame frame;
    uint32_t count;
    do blocked->status = bbus_can_read(blocked->device, &frame, 1, &count, WAIT_MS);
    while (blocked->status == BBUS_OK);
    blocked->ended = seconds();
    return NULL;
}

void test_unplug(void) {
    bbus_can_frame frame = {.id = 1};
    uint32_t count, connected;
    pthread_t reader;

    /* Frames that came before the unplug can still be read. */
    plug(1, "usb2can", OURS);
    bbus_handle device = open_device("usb2can", link_of(OURS), "");
    OK(bbus_can_start(device, BITRATE, 0));
    UNTIL(counter(device, BBUS_COUNTER_RECEIVED) >= 5);
    unplug(1);
    await_event(device, BBUS_EVENT_DISCONNECTED);
    CHECK(bbus_is_connected(device, &connected) == BBUS_OK && !connected);
    FAILS(bbus_can_write(device, &frame, 1, &count, 0), BBUS_ERR_DISCONNECTED, "reconnect=1");
    for (uint64_t left = counter(device, BBUS_COUNTER_RECEIVED); left > 0; left--) {
        OK(bbus_can_read(device, &frame, 1, &count, 0));
    }
    CHECK(bbus_can_read(device, &frame, 1, &count, WAIT_MS) == BBUS_ERR_DISCONNECTED);
    check_idle("unplugged");
    OK(bbus_close(device));

    /* A read is woken although nothing is being sent or received. */
    plug(1, "usb2can", OURS);
    struct blocked blocked = {.device = open_device("usb2can", link_of(OURS), "")};
    OK(bbus_can_set_filters(blocked.device, &(bbus_can_filter){.id = 1, .mask = 0x7FF}, 1));
    OK(bbus_can_start(blocked.device, BITRATE, 0));
    CHECK(pthread_create(&reader, NULL, read_until_failure, &blocked) == 0);
    double pulled = seconds();
    unplug(1);
    CHECK(pthread_join(reader, NULL) == 0 && blocked.status == BBUS_ERR_DISCONNECTED);
    printf("a blocked read ended %.0f ms after the unplug was asked for\n",
           1000 * (blocked.ended - pulled));
}

static int echoes, gaps, others;

static void count_frame(bbus_handle device, const bbus_can_frame *frame, void *user) {
    (void)device, (void)user;
    __sync_fetch_and_add(&gaps, (frame->flags & BBUS_CAN_AFTER_LOSS) != 0);
    __sync_fetch_and_add(frame->id == ECHO_REPLY_ID ? &echoes : &others, 1);
}

static int load(int *count) {
    return __sync_fetch_and_add(count, 0);
}

static void await_echoes(void) {
    int before = load(&echoes);
    UNTIL(load(&echoes) >= before + 10);
}

void test_replug(void) {
    uint32_t periodic;
    plug(1, "usb2can", OURS);
    const char *link = d2xx ? "d2xx:QEMU USB SERIAL" : "/dev/ttyUSB0";
    bbus_handle device = open_device("usb2can", link, "&reconnect=1");
    OK(bbus_can_set_filters(device, &(bbus_can_filter){.id = ECHO_REPLY_ID, .mask = 0x7FF}, 1));
    OK(bbus_can_set_callback(device, count_frame, NULL));
    OK(bbus_can_start(device, BITRATE, 0));
    OK(bbus_can_start_periodic(device, &(bbus_can_frame){.id = ECHO_REQUEST_ID}, 10, &periodic));
    await_echoes();
    CHECK(load(&gaps) == 0);

    /* Another adapter takes the socket, the port's name and the description. */
    unplug(1);
    await_event(device, BBUS_EVENT_DISCONNECTED);
    plug(1, "usb2can", "STRANGER");
    CHECK(d2xx || access("/dev/ttyUSB0", F_OK) == 0);
    check_idle("searching");
    CHECK(counter(device, BBUS_COUNTER_RECONNECTS) == 0);

    for (int round = 1; round <= 3; round++) {
        if (round > 1) unplug(round);
        plug(round + 1, "usb2can", OURS);
        await_event(device, BBUS_EVENT_RECONNECTED);
        await_echoes();
        CHECK(load(&gaps) >= round && load(&others) == 0);
    }
    OK(bbus_usb2can_ping(open_device("usb2can", link_of("STRANGER"), "")));
}

static ssize_t linger(void *cookie, const char *bytes, size_t count) {
    (void)cookie, (void)bytes;
    usleep(600000);
    return (ssize_t)count;
}

/* A host may end with handles open, one receiving and one searching for its device. */
void test_exit(void) {
    plug(1, "usb2can", OURS);
    plug(2, "usb2can", "TEST0002");
    bbus_handle searching = open_device("usb2can", link_of("TEST0002"), "&reconnect=1");
    bbus_handle device = open_device("usb2can", link_of(OURS), "&reconnect=1");
    OK(bbus_can_start(device, BITRATE, 0));
    unplug(2);
    await_event(searching, BBUS_EVENT_DISCONNECTED);
    /* Streams are flushed after the libraries' destructors, so this keeps the threads running. */
    fputc(0, fopencookie(NULL, "w", (cookie_io_functions_t){.write = linger}));
    exit(0);
}

/* Starts programming the first `size` bytes of the simulated Oztek board's flash. */
static bbus_handle start_flash(bbus_handle device, uint32_t size) {
    static uint8_t bytes[400000];
    const bbus_image_options raw = {sizeof raw, BBUS_FORMAT_BINARY, BBUS_UNIT_WORD, 0x300000, 0, 0};
    const bbus_oztek_options quick = {.size = sizeof quick, .flags = BBUS_OZTEK_NO_PAUSE};
    bbus_handle image, job;
    for (uint32_t i = 0; i < size; i++) bytes[i] = (uint8_t)(i + i / 256);
    OK(bbus_image_parse("app.bin", bytes, size, &raw, &image));
    OK(bbus_oztek_flash(device, image, &quick, &job));
    return job;
}

static int is_programming(bbus_handle job) {
    bbus_progress progress;
    OK(bbus_job_get_progress(job, &progress));
    return progress.phase == BBUS_PHASE_PROGRAMMING && progress.done > 0;
}

void test_flash(void) {
    plug(1, "usb2can", OURS);
    bbus_handle device = open_device("usb2can", link_of(OURS), "&reconnect=1");
    bbus_handle job = start_flash(device, 400000);
    UNTIL(is_programming(job));
    unplug(1);
    CHECK(bbus_job_wait(job, WAIT_MS) == BBUS_ERR_DISCONNECTED);

    /* The job stays failed, and a new one succeeds: the board has accepted the image's CRC. */
    plug(1, "usb2can", OURS);
    await_event(device, BBUS_EVENT_RECONNECTED);
    CHECK(bbus_job_wait(job, 0) == BBUS_ERR_DISCONNECTED);
    OK(bbus_job_wait(start_flash(device, 2048), WAIT_MS));
}
