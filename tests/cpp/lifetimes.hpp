// The cases of tests/lifetimes.txt. It is part of wrapper.cpp.

static void linger() { pause_ms(150); }

/// A channel whose callback uses the bench, which AddressSanitizer watches.
struct Bench {
    std::atomic<int> entered{0}, left{0};
    Device device{"external:a"};
    const Can can = device.can();
    const bbus_handle handle = device.get();

    Bench() { can.start(500000); }

    bool is_closing() const {
        std::uint32_t connected;
        return bbus_is_connected(handle, &connected) == BBUS_ERR_HANDLE;
    }

    void enter(std::function<void()> work) {
        can.on_frame([this, work](const Frame &) { work(); linger(); ++left; });
        device.external().feed({request});
        UNTIL(entered);
    }

    void outlast_a_close() {
        ++entered;
        UNTIL(is_closing());
    }
};

static void a_close_wakes_a_blocked_read() {
    Bench it;
    std::thread reader([&] {
        ++it.entered;
        const bbus_status status = status_of([&] { it.can.read(no_timeout); });
        CHECK(status == BBUS_ERR_CLOSED || status == BBUS_ERR_HANDLE);
    });
    UNTIL(it.entered);
    linger();
    it.device.close();
    reader.join();
}

static void a_close_ends_a_write_that_waits_for_room() {
    Bench it;
    std::uint32_t told = 0, written = 0;
    std::thread writer([&] {
        try {
            it.can.write(std::vector<Frame>(5000), no_timeout, &written);
        } catch (const WriteError &error) {
            CHECK(error.status() == BBUS_ERR_CLOSED && strstr(error.what(), "closed"));
            told = error.written();
        }
    });
    UNTIL(it.can.status().transmit_queued > 900);
    status_of([&] { it.device.close(); });
    writer.join();
    CHECK(told == written && told >= 1024 && told < 5000);
}

static void a_second_close_waits_for_the_first() {
    Bench it;
    it.device.external().on_transmit([&](const Frame &) { return it.outlast_a_close(), linger(), ++it.left, BBUS_OK; });
    it.can.write({request, request});
    std::thread first([&] { it.device.close(); });
    UNTIL(it.is_closing());
    it.device.close();
    CHECK(it.left == 2);
    first.join();
}

static void only_one_close_reports_unsent_frames() {
    Bench it;
    it.can.send(request);
    bbus_status other = BBUS_OK;
    std::thread first([&] { other = status_of([&] { it.device.close(); }); });
    const bbus_status own = status_of([&] { it.device.close(); });
    first.join();
    CHECK(own + other == BBUS_ERR_NOT_SENT);
}

static void both_closes_wait_for_a_running_callback() {
    Bench it;
    it.enter([&] { it.outlast_a_close(); });
    std::thread first([&] { it.device.close(), CHECK(it.left); });
    UNTIL(it.is_closing());
    it.device.close();
    CHECK(it.left);
    first.join();
}

static void a_close_waits_for_a_callback_that_closed_its_own_device() {
    for (const bool by_assignment : {false, true}) {
        const auto it = std::make_unique<Bench>();
        it->enter([&] { it->device.close(), ++it->entered; });
        CHECK(!it->device && it->device.get() == 0 && it->device.release() == 0);
        if (by_assignment) it->device = Device();
        else Device(std::move(it->device));
        CHECK(it->left);
    }
}

static void two_callbacks_may_close_each_others_devices() {
    Bench a, b;
    const auto close = [](Bench &own, Bench &other) {
        ++own.entered;
        UNTIL(other.entered);
        other.device.close();
    };
    a.enter([&] { close(a, b); });
    b.enter([&] { close(b, a); });
    UNTIL(a.is_closing() && b.is_closing());
    a.device.close(), CHECK(a.left);
    b.device.close(), CHECK(b.left);
}

static void a_removal_waits_for_a_running_callback() {
    Bench it;
    it.enter([&] { ++it.entered; });
    it.can.on_frame(nullptr);
    CHECK(it.left);
}

static void a_removal_during_a_close_waits_for_a_running_callback() {
    Bench it;
    it.enter([&] { it.outlast_a_close(); });
    std::thread closer([&] { it.device.close(); });
    UNTIL(it.is_closing());
    CHECK(status_of([&] { it.can.on_frame(nullptr); }) == BBUS_ERR_HANDLE && it.left);
    closer.join();
}

static void no_frame_is_lost_if_a_callback_replaces_itself_during_a_removal() {
    Bench it;
    it.enter([&] { ++it.entered, linger(), it.can.on_frame([&](const Frame &) { ++it.left; }); });
    it.can.on_frame(nullptr);
    it.device.external().feed({request});
    UNTIL(it.left == 2 || !it.can.read(0s).empty());
}

static void a_callback_is_let_go_once_it_is_replaced_refused_or_closed() {
    const auto state = std::make_shared<int>();
    const auto holder = [&] { return [state](const auto &...) {}; };
    Bench it, other;
    it.can.on_frame(holder());
    it.can.on_frame(holder());
    CHECK(status_of([&] { it.device.tng4().on_sample(holder()); }) == BBUS_ERR_UNSUPPORTED && state.use_count() == 2);
    it.device.close();
    CHECK(status_of([&] { it.can.on_frame(holder()); }) == BBUS_ERR_HANDLE && state.use_count() == 1);

    // This callback owns its device.
    auto owner = std::make_shared<Device>("external:owned");
    owner->external().on_transmit([owner, state](const Frame &) { return BBUS_OK; });
    owner->on_event([owner, state](const Event &) {});
    owner.reset();
    other.can.on_frame(holder());
    on_log(BBUS_LOG_ERROR, holder());
    close_all();
    CHECK(state.use_count() == 1);
}

static void a_running_callback_that_owns_its_device_can_be_removed() {
    std::atomic<int> entered{0};
    auto owner = std::make_shared<Device>("external:owned");
    const std::weak_ptr<Device> watch = owner;
    const Can can = owner->can();
    can.start(500000);
    can.on_frame([owner, &entered](const Frame &) { ++entered, linger(); });
    owner->external().feed({request});
    owner.reset();
    UNTIL(entered);
    CHECK(status_of([&] { can.on_frame(nullptr); }) == BBUS_OK && watch.expired());
}

static void a_refused_log_callback_leaves_the_old_one() {
    Bench it;
    on_log(BBUS_LOG_WARNING, [&](std::uint32_t, const char *text) { it.left += !!strstr(text, "lost frames"); });
    CHECK(status_of([] { on_log(99, [](std::uint32_t, const char *) {}); }) == BBUS_ERR_ARGUMENT);
    it.device.external().report_loss();
    UNTIL(it.left);
    on_log(BBUS_LOG_WARNING, nullptr);
}

static void lifetimes() {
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
    a_running_callback_that_owns_its_device_can_be_removed();
    a_refused_log_callback_leaves_the_old_one();
}
