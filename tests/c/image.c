/* The image calls. The argument is the path of a file with the records of EEPROM below. */
#include "benchbus.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define EXPECT(condition) expect(condition, #condition, __LINE__)

static const char EEPROM[] = "S1061000AABBCCB8\nS105FFFE1234B7\nS9031000EC\n";

static void expect(int holds, const char *condition, int line) {
    if (!holds) {
        fprintf(stderr, "line %d: %s\n", line, condition);
        exit(1);
    }
}

static int error_has(bbus_handle handle, const char *words) {
    char text[512];
    return bbus_last_error(handle, text, sizeof text) == BBUS_OK && strstr(text, words) != NULL;
}

static bbus_status parse(const char *text, const bbus_image_options *options, bbus_handle *image) {
    return bbus_image_parse(NULL, (const uint8_t *)text, (uint32_t)strlen(text), options, image);
}

static void holds_the_eeprom(bbus_handle image) {
    bbus_image_info info;
    bbus_image_segment segment;
    uint8_t data[4];
    EXPECT(bbus_image_get_info(image, &info) == BBUS_OK);
    EXPECT(info.format == BBUS_FORMAT_SRECORD && info.unit == BBUS_UNIT_BYTE);
    EXPECT(info.flags == BBUS_IMAGE_HAS_ENTRY && info.entry == 0x1000);
    EXPECT(info.segment_count == 2 && info.byte_count == 5 && info.warning_count == 0);
    EXPECT(bbus_image_get_segment(image, 1, &segment) == BBUS_OK);
    EXPECT(segment.address == 0xFFFE && segment.byte_count == 2);
    EXPECT(bbus_image_get_segment(image, 2, &segment) == BBUS_ERR_ARGUMENT);
    EXPECT(bbus_image_read(image, 0x1001, data, 2) == BBUS_OK && !memcmp(data, "\xBB\xCC", 2));
    EXPECT(bbus_image_read(image, 0x1001, data, 3) == BBUS_ERR_ARGUMENT);
    EXPECT(error_has(image, "no data at 0x1003"));
    EXPECT(bbus_image_read(image, 0xFFF, data, 1) == BBUS_ERR_ARGUMENT);
    EXPECT(bbus_image_read(image, 0x10000, data, 1) == BBUS_ERR_ARGUMENT);
    EXPECT(bbus_image_read(image, 0x1000, NULL, 1) == BBUS_ERR_ARGUMENT);
    EXPECT(bbus_image_get_info(image, NULL) == BBUS_ERR_ARGUMENT);
    EXPECT(bbus_can_start(image, 125000, 0) == BBUS_ERR_HANDLE);
    EXPECT(bbus_close(image) == BBUS_OK);
    EXPECT(bbus_image_get_info(image, &info) == BBUS_ERR_HANDLE);
}

static void options_place_a_raw_binary(void) {
    bbus_image_options options = {sizeof options, 0, BBUS_UNIT_WORD, 0, 0, 0};
    bbus_handle image;
    uint8_t data[2];
    EXPECT(parse("abcd", &options, &image) == BBUS_ERR_IMAGE);
    options.format = BBUS_FORMAT_BINARY;
    EXPECT(parse("abcd", &options, &image) == BBUS_OK);
    EXPECT(bbus_image_read(image, 1, data, 2) == BBUS_OK && !memcmp(data, "cd", 2));
    options.format = 0;
    options.base = 0x800;
    EXPECT(parse("abcd", &options, &image) == BBUS_OK);
    EXPECT(bbus_image_read(image, 0x800, data, 2) == BBUS_OK && !memcmp(data, "ab", 2));
    options.base = 0;
    options.flags = BBUS_IMAGE_OPTION_HAS_BASE;
    options.byte_order = BBUS_BYTE_ORDER_LOW_FIRST;
    EXPECT(parse("PK\3\4", &options, &image) == BBUS_ERR_IMAGE && error_has(0, "zip"));
    EXPECT(parse("abcd", &options, &image) == BBUS_OK);
    EXPECT(bbus_image_read(image, 0, data, 2) == BBUS_OK && !memcmp(data, "ba", 2));
    options.byte_order = 3;
    EXPECT(parse("abcd", &options, &image) == BBUS_ERR_ARGUMENT);
    options.byte_order = 0;
    options.unit = 3;
    EXPECT(parse("abcd", &options, &image) == BBUS_ERR_ARGUMENT);
}

static void problems_are_reported(void) {
    bbus_handle image = 1;
    bbus_image_info info;
    char text[100];
    EXPECT(parse("\nS1061000AABBCCB9", NULL, &image) == BBUS_ERR_IMAGE && image == 0);
    EXPECT(error_has(0, "image line 2: checksum is B9, expected B8"));
    EXPECT(bbus_image_open("absent.hex", NULL, &image) == BBUS_ERR_NOT_FOUND);
    EXPECT(bbus_image_open(NULL, NULL, &image) == BBUS_ERR_ARGUMENT);
    EXPECT(bbus_image_parse("app", NULL, 1, NULL, &image) == BBUS_ERR_ARGUMENT);
    EXPECT(parse(EEPROM, NULL, NULL) == BBUS_ERR_ARGUMENT);
    EXPECT(parse("S1061000AABBCCB8", NULL, &image) == BBUS_OK);
    EXPECT(bbus_image_get_info(image, &info) == BBUS_OK);
    EXPECT(info.flags == BBUS_IMAGE_INCOMPLETE && info.warning_count == 1);
    EXPECT(bbus_image_get_warnings(image, text, 4) == BBUS_ERR_BUFFER);
    EXPECT(bbus_image_get_warnings(image, text, sizeof text) == BBUS_OK);
    EXPECT(strstr(text, "no end record") != NULL);
}

int main(int argc, char **argv) {
    bbus_handle image;
    EXPECT(argc == 2 && bbus_image_open(argv[1], NULL, &image) == BBUS_OK);
    holds_the_eeprom(image);
    EXPECT(parse(EEPROM, NULL, &image) == BBUS_OK);
    holds_the_eeprom(image);
    options_place_a_raw_binary();
    problems_are_reported();
    EXPECT(bbus_close_all() == BBUS_OK);
    return 0;
}
