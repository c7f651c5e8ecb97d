/* Each Oztek call of the C API, against the simulated boards. */

#include <benchbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define EXPECT(condition) ((condition) ? (void)0 : fail(__LINE__))
#define OK(call) EXPECT((call) == BBUS_OK)

static const uint8_t DATA[8] = {1, 2, 3, 4, 5, 6, 1, 2};
static const uint16_t DATA_CRC = 0x6833;
static const uint32_t SECTOR_A = 0x338000;

static void fail(int line) {
    fprintf(stderr, "line %d failed\n", line);
    exit(1);
}

static void expect_data(bbus_handle device, const char *memory, uint32_t address) {
    uint8_t held[sizeof DATA];
    OK(bbus_sim_read_memory(device, memory, address, held, sizeof held));
    EXPECT(memcmp(held, DATA, sizeof DATA) == 0);
}

static void by_hand(const char *address, int modbus, uint32_t fast_bitrate) {
    bbus_oztek_identity found;
    bbus_handle device;
    uint32_t next;

    OK(bbus_open(address, &device));
    OK(bbus_oztek_connect(device, &found, 60000));
    EXPECT(found.part == 28335 && found.part_id == 0xEF && found.major == 2 && found.minor == 1);
    OK(bbus_oztek_action_service(device, fast_bitrate));
    OK(bbus_oztek_connect(device, NULL, -1));
    OK(bbus_oztek_set_mta(device, BBUS_OZTEK_MEMORY_REGISTERS, 0));
    EXPECT(bbus_oztek_unlock(device, 0x1111) == BBUS_ERR_REFUSED);
    OK(bbus_oztek_unlock(device, 0x1234));
    OK(bbus_oztek_set_mta(device, BBUS_OZTEK_MEMORY_FLASH, SECTOR_A));
    OK(bbus_oztek_clear_memory(device, 1));
    if (modbus) {
        OK(bbus_oztek_program_srecord(device, BBUS_OZTEK_MEMORY_FLASH, SECTOR_A, DATA, 8));
    } else {
        EXPECT(bbus_oztek_download_6(device, DATA, 5, NULL) == BBUS_ERR_ARGUMENT);
        OK(bbus_oztek_download_6(device, DATA, 6, NULL));
        OK(bbus_oztek_download(device, DATA + 6, 2, &next));
        EXPECT(next == SECTOR_A + 4);
        OK(bbus_oztek_build_checksum(device, 8, DATA_CRC));
    }
    OK(bbus_oztek_build_checksum(device, 0, DATA_CRC));
    OK(bbus_oztek_disconnect(device));
    expect_data(device, "oztek/flash", SECTOR_A);
}

static void as_a_job(void) {
    const bbus_image_options place = {.size = sizeof place, .format = BBUS_FORMAT_BINARY, .base = 16};
    bbus_oztek_options options = {.size = sizeof options, .slave = 258};
    bbus_handle device, image, job = 1;
    bbus_job_result result;

    OK(bbus_open("modbus:sim?timeout_ms=20000", &device));
    OK(bbus_image_parse(NULL, DATA, sizeof DATA, &place, &image));
    EXPECT(bbus_oztek_flash(device, image, &options, &job) == BBUS_ERR_ARGUMENT && job == 0);
    options.slave = 0;
    options.flags = 128;
    EXPECT(bbus_oztek_configure(device, &options) == BBUS_ERR_ARGUMENT);
    options.flags = BBUS_OZTEK_NO_START | BBUS_OZTEK_NO_PAUSE;
    options.pause_ms = 5;
    EXPECT(bbus_oztek_configure(device, &options) == BBUS_ERR_ARGUMENT);
    options.pause_ms = 0;
    options.memory = BBUS_OZTEK_MEMORY_DATA_EEPROM;
    OK(bbus_oztek_configure(device, &options));
    EXPECT(bbus_oztek_flash(device, image, NULL, NULL) == BBUS_ERR_ARGUMENT);
    OK(bbus_oztek_flash(device, image, NULL, &job));
    OK(bbus_job_wait(job, -1));
    expect_data(device, "modbus/data-eeprom", 16);
    OK(bbus_job_get_result(job, &result));
    EXPECT(result.flags == (BBUS_JOB_VERIFIED | BBUS_JOB_HAS_BOOTLOADER | BBUS_JOB_HAS_CRC16));
    EXPECT(result.part == 28335 && result.bootloader_major == 2 && result.crc16 == DATA_CRC);
}

int main(void) {
    by_hand("usb2can:sim?timeout_ms=20000", 0, 1000000);
    by_hand("modbus:sim?timeout_ms=20000", 1, 115200);
    as_a_job();
    OK(bbus_close_all());
    printf("ok\n");
    return 0;
}
