//! A device's CAN-TALK client.

use super::Device;
use crate::Result;
use crate::protocol::cantalk::CanTalk;

impl Device {
    /// The CAN-TALK nodes on its CAN bus.
    pub fn cantalk(&self) -> Result<CanTalk> {
        let client = self.client(|| CanTalk::new(self.session(), self.channel()?))?;
        Ok(CanTalk::clone(&client))
    }
}
