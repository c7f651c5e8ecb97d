/* Every bbus_cantalk_ call, on the simulated bench. */

#include "check.h"

#define RAM 0x100000
#define REFUSED(call) CHECK((call) == BBUS_ERR_ARGUMENT)

static const uint8_t DATA[] = {1, 2, 3, 4, 5, 6, 7, 8};

static void services(bbus_handle bus) {
    uint8_t data[8];
    uint32_t word;
    int32_t code;

    OK(bbus_cantalk_write(bus, 4, RAM + 1, DATA, 5));
    OK(bbus_cantalk_read(bus, 4, RAM + 2, data, 3));
    CHECK(memcmp(data, DATA + 1, 3) == 0);
    OK(bbus_cantalk_write_block(bus, 1, RAM, DATA, 8));
    OK(bbus_cantalk_write_word(bus, 1, RAM + 2, 0xBBAA));
    OK(bbus_cantalk_read_block(bus, 1, RAM, data, 6));
    CHECK(memcmp(data, "\x01\x02\xAA\xBB\x05\x06", 6) == 0);
    OK(bbus_cantalk_reset(bus, 1));
    OK(bbus_cantalk_read_word(bus, 1, RAM, &word));
    CHECK(word == 0);

    OK(bbus_cantalk_stop_program(bus, 1));
    OK(bbus_cantalk_erase_sector(bus, 1, 0));
    OK(bbus_cantalk_write_flash_word(bus, 1, 0, 0xDDCC));
    OK(bbus_cantalk_download(bus, 1, 2, DATA, 4));
    OK(bbus_sim_read_memory(bus, "cantalk/node1", 0, data, 8));
    CHECK(memcmp(data, "\xCC\xDD\x01\x02\x03\x04\xFF\xFF", 8) == 0);
    CHECK(bbus_cantalk_erase_sector(bus, 1, 0xF0000) == BBUS_ERR_REFUSED);
    OK(bbus_last_device_code(bus, &code));
    CHECK(code == 0x43);
}

static void broadcasts(bbus_handle bus) {
    bbus_cantalk_answer answers[64];
    uint8_t nodes[3] = {0};
    uint32_t count;

    CHECK(bbus_cantalk_scan(bus, nodes, 2, &count) == BBUS_ERR_BUFFER);
    CHECK(count == 4 && nodes[1] == 2 && nodes[2] == 0);
    OK(bbus_cantalk_set_broadcast(bus, 3, 0));
    CHECK(bbus_cantalk_broadcast_data(bus, BBUS_CANTALK_WRITE_BLOCK, RAM, DATA, 8, answers, 64, &count) ==
          BBUS_ERR_REFUSED);
    CHECK(count == 3 && answers[1].status == BBUS_OK);
    CHECK(answers[2].node == 4 && answers[2].status == BBUS_ERR_REFUSED && answers[2].code == 0x31);
    OK(bbus_cantalk_broadcast(bus, BBUS_CANTALK_READ_WORD, RAM, 0, answers, 64, &count));
    CHECK(count == 3 && answers[1].node == 2 && answers[1].value == 0x0201);
}

static void on_message(bbus_handle bus, const bbus_cantalk_message *message, void *user) {
    (void)bus;
    SET(*(uint32_t *)user, message->node);
}

static void messages(bbus_handle bus) {
    bbus_cantalk_message message;
    uint32_t count, sender = 0;
    int64_t object;

    while (bbus_cantalk_read_messages(bus, &message, 1, &count, 0) == BBUS_OK) continue;
    OK(bbus_cantalk_get_wait_object(bus, &object));
    OK(bbus_cantalk_start_program(bus, 2, 0));
    CHECK(is_ready(object, LIMIT_MS));
    OK(bbus_cantalk_read_messages(bus, &message, 1, &count, 0));
    CHECK(count == 1 && message.node == 2 && message.len == 7 && memcmp(message.data, "running", 8) == 0);
    OK(bbus_cantalk_set_callback(bus, on_message, &sender));
    OK(bbus_cantalk_start_program(bus, 3, 0));
    UNTIL(GET(sender) == 3);
    OK(bbus_cantalk_set_callback(bus, NULL, NULL));
}

static void flashing(bbus_handle bus) {
    static const char file[] = "S1054000123474\nS9034000BC\n";
    bbus_cantalk_flash_options options = {.size = sizeof options};
    bbus_handle image, job;
    uint8_t data[2];
    char notes[2048];

    OK(bbus_image_parse("app.s19", (const uint8_t *)file, sizeof file - 1, NULL, &image));
    REFUSED(bbus_cantalk_flash(bus, image, NULL, &job));
    REFUSED(bbus_cantalk_flash(bus, image, &options, &job));
    options.node = 257;
    REFUSED(bbus_cantalk_flash(bus, image, &options, &job));
    options.node = 1;
    options.flags = BBUS_CANTALK_FLASH_ALL_NODES;
    REFUSED(bbus_cantalk_flash(bus, image, &options, &job));
    options.flags = BBUS_CANTALK_FLASH_START;
    options.nodes = 1 << 3;
    REFUSED(bbus_cantalk_flash(bus, image, &options, NULL));
    CHECK(bbus_cantalk_flash(bus, bus, &options, &job) == BBUS_ERR_HANDLE && job == 0);
    CHECK(bbus_cantalk_flash_file(bus, "no such file", &options, &job) == BBUS_ERR_NOT_FOUND);

    OK(bbus_cantalk_flash(bus, image, &options, &job));
    OK(bbus_job_wait(job, LIMIT_MS));
    OK(bbus_job_get_notes(job, notes, sizeof notes));
    CHECK(strstr(notes, "node 1: started") && strstr(notes, "node 3: started"));
    OK(bbus_sim_read_memory(bus, "cantalk/node3", 0x4000, data, 2));
    CHECK(data[0] == 0x12 && data[1] == 0x34);
}

static void backups(bbus_handle bus, const char *path) {
    static const char file[] = "S1054000123474\nS9034000BC\n";
    bbus_cantalk_flash_options options = {.size = sizeof options, .node = 2};
    bbus_job_result result;
    bbus_handle image, job;

    OK(bbus_image_parse("app.s19", (const uint8_t *)file, sizeof file - 1, NULL, &image));
    REFUSED(bbus_cantalk_flash_with_backup(bus, image, &options, NULL, 0, &job));
    REFUSED(bbus_cantalk_flash_with_backup(bus, image, &options, path, 3000, &job));
    OK(bbus_cantalk_flash_with_backup(bus, image, &options, path, 0x2000, &job));
    OK(bbus_job_wait(job, LIMIT_MS));
    OK(bbus_job_get_result(job, &result));
    CHECK(result.phase == BBUS_PHASE_DONE && result.flags == BBUS_JOB_VERIFIED && result.nodes == 4);
    CHECK(result.byte_count == 2 && result.crc32 == 0x18999699 && result.sector_count == 1);

    options.flags = BBUS_CANTALK_FLASH_VERIFY_ONLY;
    OK(bbus_cantalk_flash_file(bus, path, &options, &job));
    CHECK(bbus_job_wait(job, LIMIT_MS) == BBUS_ERR_VERIFY);
    OK(bbus_cantalk_save(bus, 2, 0x4000, 16, path, &job));
    OK(bbus_job_wait(job, LIMIT_MS));
    OK(bbus_cantalk_flash_file(bus, path, &options, &job));
    OK(bbus_job_wait(job, LIMIT_MS));
}

static void bad_arguments(bbus_handle bus) {
    bbus_cantalk_timeouts timeouts = {.size = sizeof timeouts, .reply_ms = UINT32_MAX};
    bbus_cantalk_answer answer;
    uint8_t data[2];
    uint32_t count = 1;

    REFUSED(bbus_cantalk_reset(bus, 0));
    REFUSED(bbus_cantalk_reset(bus, 64));
    REFUSED(bbus_cantalk_reset(bus, 257));
    REFUSED(bbus_cantalk_read(bus, 1, 0, NULL, 2));
    REFUSED(bbus_cantalk_read(bus, 1, 0, data, UINT32_MAX));
    REFUSED(bbus_cantalk_write(bus, 1, RAM, NULL, 2));
    REFUSED(bbus_cantalk_write(bus, 1, RAM, data, UINT32_MAX));
    REFUSED(bbus_cantalk_read_word(bus, 1, 0, NULL));
    REFUSED(bbus_cantalk_write_word(bus, 1, RAM, 0x10000));
    REFUSED(bbus_cantalk_erase_sector(bus, 1, 0x1000000));
    REFUSED(bbus_cantalk_set_broadcast(bus, 1, 2));
    REFUSED(bbus_cantalk_scan(bus, NULL, 1, &count));
    REFUSED(bbus_cantalk_broadcast(bus, BBUS_CANTALK_DOWNLOAD, 0, 0, &answer, 1, &count));
    REFUSED(bbus_cantalk_broadcast(bus, BBUS_CANTALK_RESET, 0, 0, &answer, 1, NULL));
    REFUSED(bbus_cantalk_broadcast_data(bus, BBUS_CANTALK_RESET, 0, DATA, 2, &answer, 1, &count));
    REFUSED(bbus_cantalk_set_timeouts(bus, &timeouts));
    CHECK(count == 0 && bbus_cantalk_reset(0, 1) == BBUS_ERR_HANDLE);

    timeouts.reply_ms = 20;
    OK(bbus_cantalk_set_timeouts(bus, &timeouts));
    CHECK(bbus_cantalk_reset(bus, 9) == BBUS_ERR_TIMEOUT);
    OK(bbus_cantalk_set_timeouts(bus, NULL));
}

/* An argument names a .hex file that may be written. */
int main(int argc, char **argv) {
    bbus_handle bus;
    OK(bbus_open("usb2can:sim?timeout_ms=20000", &bus));
    OK(bbus_can_start(bus, 1000000, 0));
    bad_arguments(bus);
    services(bus);
    broadcasts(bus);
    messages(bus);
    flashing(bus);
    backups(bus, argc > 1 ? argv[1] : "old.hex");
    OK(bbus_close_all());
    return 0;
}
