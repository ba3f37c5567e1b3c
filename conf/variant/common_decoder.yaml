name: common_decoder
chosen: true
