name: common_encoder
chosen: true
