"""The paper's studies. Each is a file in conf/study; `runner` computes, and `figures` and `page` present."""
