/* The cases of tests/lifetimes.txt. */

#include "check.h"

/* How long a callback stays, so that a call that does not wait for it is caught. */
#define LINGER_MS 150

static const bbus_can_frame frame = {0, 0x123, 0, 0, 0, {0}};

typedef struct bench {
    bbus_handle device;
    int entered, left, released;
    struct bench *other;
    bbus_status status;
    uint32_t written;
    thread helper;
} bench;

static void start(bench *self, const char *address) {
    memset(self, 0, sizeof *self);
    OK(bbus_open(address, &self->device));
    OK(bbus_can_start(self->device, 500000, 0));
}

static void beside(bench *self, void (*run)(void *)) {
    self->helper = (thread){.run = run, .argument = self};
    thread_start(&self->helper);
}

static int is_closing(bbus_handle device) {
    uint32_t connected;
    return bbus_is_connected(device, &connected) == BBUS_ERR_HANDLE;
}

static void enter(bench *self, bbus_can_callback callback) {
    OK(bbus_can_set_callback(self->device, callback, self));
    OK(bbus_external_feed(self->device, &frame, 1));
    UNTIL(GET(self->entered));
}

static void leave(bench *self) {
    pause_ms(LINGER_MS);
    ADD(self->left, 1);
}

static void close_it(void *self) { ((bench *)self)->status = bbus_close(((bench *)self)->device); }

static void linger(bbus_handle device, const bbus_can_frame *item, void *user) {
    (void)device, (void)item;
    SET(((bench *)user)->entered, 1);
    leave(user);
}

static void outlast_a_close(bbus_handle device, const bbus_can_frame *item, void *user) {
    SET(((bench *)user)->entered, 1);
    UNTIL(is_closing(device));
    linger(device, item, user);
}

static void read_for_ever(void *user) {
    bench *self = user;
    bbus_can_frame got;
    SET(self->entered, 1);
    self->status = bbus_can_read(self->device, &got, 1, &self->written, -1);
}

static void a_close_wakes_a_blocked_read(void) {
    bench it;
    start(&it, "external:a");
    beside(&it, read_for_ever);
    UNTIL(GET(it.entered));
    pause_ms(LINGER_MS);
    OK(bbus_close(it.device));
    thread_join(&it.helper);
    CHECK(it.status == BBUS_ERR_CLOSED || it.status == BBUS_ERR_HANDLE);
}

static void write_too_many(void *user) {
    static bbus_can_frame frames[5000];
    bench *self = user;
    self->status = bbus_can_write(self->device, frames, 5000, &self->written, -1);
}

static void a_close_ends_a_write_that_waits_for_room(void) {
    bbus_can_status status;
    bench it;
    start(&it, "external:a");
    beside(&it, write_too_many);
    UNTIL(bbus_can_get_status(it.device, &status) == BBUS_OK && status.transmit_queued > 900);
    bbus_close(it.device);
    thread_join(&it.helper);
    CHECK(it.status == BBUS_ERR_CLOSED && it.written >= 1024 && it.written < 5000);
}

static bbus_status transmit_slowly(bbus_handle device, const bbus_can_frame *item, void *user) {
    outlast_a_close(device, item, user);
    return BBUS_OK;
}

static void a_second_close_waits_for_the_first(void) {
    const bbus_can_frame frames[2] = {frame, frame};
    bench it;
    start(&it, "external:a");
    OK(bbus_external_set_transmit_callback(it.device, transmit_slowly, &it));
    OK(bbus_can_write(it.device, frames, 2, NULL, -1));
    beside(&it, close_it);
    UNTIL(is_closing(it.device));
    CHECK(bbus_close(it.device) == BBUS_ERR_HANDLE && GET(it.left) == 2);
    thread_join(&it.helper);
    OK(it.status);
}

static void only_one_close_reports_unsent_frames(void) {
    bench it;
    start(&it, "external:a");
    OK(bbus_can_write(it.device, &frame, 1, NULL, -1));
    beside(&it, close_it);
    const bbus_status status = bbus_close(it.device);
    thread_join(&it.helper);
    CHECK((status == BBUS_ERR_NOT_SENT) + (it.status == BBUS_ERR_NOT_SENT) == 1);
}

static void close_and_look(void *self) {
    close_it(self);
    CHECK(GET(((bench *)self)->left));
}

static void both_closes_wait_for_a_running_callback(void) {
    bench it;
    start(&it, "external:a");
    enter(&it, outlast_a_close);
    beside(&it, close_and_look);
    UNTIL(is_closing(it.device));
    CHECK(bbus_close(it.device) == BBUS_ERR_HANDLE && GET(it.left));
    thread_join(&it.helper);
}

static void close_own(bbus_handle device, const bbus_can_frame *item, void *user) {
    OK(bbus_close(device));
    linger(device, item, user);
}

static void a_close_waits_for_a_callback_that_closed_its_own_device(void) {
    bench it;
    start(&it, "external:a");
    enter(&it, close_own);
    CHECK(bbus_close(it.device) == BBUS_ERR_HANDLE && GET(it.left));
}

static void close_other(bbus_handle device, const bbus_can_frame *item, void *user) {
    bench *self = user;
    (void)device, (void)item;
    SET(self->entered, 1);
    UNTIL(GET(self->other->entered));
    OK(bbus_close(self->other->device));
    leave(self);
}

static void two_callbacks_may_close_each_others_devices(void) {
    bench a, b;
    start(&a, "external:a");
    start(&b, "external:b");
    a.other = &b, b.other = &a;
    enter(&a, close_other);
    enter(&b, close_other);
    UNTIL(is_closing(a.device) && is_closing(b.device));
    CHECK(bbus_close(a.device) == BBUS_ERR_HANDLE && GET(a.left));
    CHECK(bbus_close(b.device) == BBUS_ERR_HANDLE && GET(b.left));
}

static void a_removal_waits_for_a_running_callback(void) {
    bench it;
    start(&it, "external:a");
    enter(&it, linger);
    OK(bbus_can_set_callback(it.device, NULL, NULL));
    CHECK(GET(it.left));
    OK(bbus_close(it.device));
}

static void a_removal_during_a_close_waits_for_a_running_callback(void) {
    bench it;
    start(&it, "external:a");
    enter(&it, outlast_a_close);
    beside(&it, close_it);
    UNTIL(is_closing(it.device));
    CHECK(bbus_can_set_callback(it.device, NULL, NULL) == BBUS_ERR_HANDLE && GET(it.left));
    thread_join(&it.helper);
}

static void count(bbus_handle device, const bbus_can_frame *item, void *user) {
    (void)device, (void)item;
    ADD(((bench *)user)->left, 1);
}

static void replace_late(bbus_handle device, const bbus_can_frame *item, void *user) {
    linger(device, item, user);
    OK(bbus_can_set_callback(device, count, user));
}

static void no_frame_is_lost_if_a_callback_replaces_itself_during_a_removal(void) {
    bbus_can_frame got;
    uint32_t read;
    bench it;
    start(&it, "external:a");
    enter(&it, replace_late);
    OK(bbus_can_set_callback(it.device, NULL, NULL));
    OK(bbus_external_feed(it.device, &frame, 1));
    UNTIL(GET(it.left) == 2 || bbus_can_read(it.device, &got, 1, &read, 0) == BBUS_OK);
    OK(bbus_close(it.device));
}

/* Its own failure must not replace the message of the call that it runs in. */
static void release(void *user) {
    CHECK(bbus_close(-5) == BBUS_ERR_HANDLE);
    ADD(((bench *)user)->released, 1);
}

static void hold_on(bbus_handle device, const bbus_can_frame *item, void *user) {
    SET(((bench *)user)->entered, 1);
    UNTIL(GET(((bench *)user)->entered) == 2);
    linger(device, item, user);
}

static void a_callback_is_let_go_once_it_is_replaced_refused_or_closed(void) {
    char message[1024];
    bench it;
    start(&it, "external:a");
    OK(bbus_prepare_callback(release, 1));
    enter(&it, hold_on);
    OK(bbus_prepare_callback(release, 0));
    OK(bbus_can_set_callback(it.device, count, &it));
    CHECK(GET(it.released) == 0);
    SET(it.entered, 2);
    OK(bbus_wait_for_callbacks(it.device));
    CHECK(GET(it.left) == 1 && GET(it.released) == 1);

    OK(bbus_prepare_callback(release, 1));
    CHECK(bbus_tng4_set_callback(it.device, NULL, &it) == BBUS_ERR_UNSUPPORTED && it.released == 2);
    OK(bbus_prepare_callback(release, 1));
    CHECK(bbus_can_set_callback(-7, count, &it) == BBUS_ERR_HANDLE && it.released == 3);
    CHECK(bbus_thread_error(message, sizeof message, NULL) == BBUS_OK && strstr(message, "-7"));
    OK(bbus_event_set_callback(it.device, NULL, &it));
    OK(bbus_close(it.device));
    CHECK(it.released == 4);
}

static void count_line(uint32_t level, const char *text, void *user) {
    (void)level;
    ADD(((bench *)user)->left, strstr(text, "lost frames") != NULL);
}

static void a_refused_log_callback_leaves_the_old_one(void) {
    bench it;
    start(&it, "external:a");
    OK(bbus_set_log_callback(BBUS_LOG_WARNING, count_line, &it));
    CHECK(bbus_set_log_callback(99, count_line, NULL) == BBUS_ERR_ARGUMENT);
    OK(bbus_external_report_loss(it.device, 1));
    UNTIL(GET(it.left));
    OK(bbus_close_all());
}

int main(void) {
    a_close_wakes_a_blocked_read();
    a_close_ends_a_write_that_waits_for_room();
    a_second_close_waits_for_the_first();
    only_one_close_reports_unsent_frames();
    both_closes_wait_for_a_running_callback();
    a_close_waits_for_a_callback_that_closed_its_own_device();
    two_callbacks_may_close_each_others_devices();
    a_removal_waits_for_a_running_callback();
    a_removal_during_a_close_waits_for_a_running_callback();
    no_frame_is_lost_if_a_callback_replaces_itself_during_a_removal();
    a_callback_is_let_go_once_it_is_replaced_refused_or_closed();
    a_refused_log_callback_leaves_the_old_one();
    puts("lifetimes: all passed");
    return 0;
}
